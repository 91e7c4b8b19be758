package hsm

import (
	"fmt"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

// A session is a PKCS#11 session. One goroutine uses it at a time, between module.enter and leave.
type session struct {
	ctx    *pkcs11.Ctx
	handle pkcs11.SessionHandle
	slot   slot
	keys   map[*key]pkcs11.ObjectHandle // the keys that this session has found and checked
}

func openSession(ctx *pkcs11.Ctx, s slot) (*session, error) {
	flags := uint(pkcs11.CKF_SERIAL_SESSION)
	if !s.has(pkcs11.CKF_WRITE_PROTECTED) {
		flags |= pkcs11.CKF_RW_SESSION
	}
	handle, err := ctx.OpenSession(s.id, flags)
	if err != nil {
		return nil, failed("C_OpenSession", err)
	}
	return &session{ctx: ctx, handle: handle, slot: s, keys: map[*key]pkcs11.ObjectHandle{}}, nil
}

// close ends the session and its objects. It never logs out, which would log out every Token of the
// process: the login ends with the last session.
func (s *session) close() {
	_ = s.ctx.CloseSession(s.handle) // it may well be gone already
}

func (s *session) checkLogin() error {
	info, err := s.ctx.GetSessionInfo(s.handle)
	if err == nil && !s.slot.noLogin && info.State != pkcs11.CKS_RW_USER_FUNCTIONS && info.State != pkcs11.CKS_RO_USER_FUNCTIONS {
		err = pkcs11.Error(pkcs11.CKR_USER_NOT_LOGGED_IN)
	}
	return failed("C_GetSessionInfo", err)
}

// check fails unless the token is there and the session is logged in, if it has to be.
func (s *session) check() error {
	if _, err := s.ctx.GetTokenInfo(s.slot.id); err != nil {
		return failed("C_GetTokenInfo", err)
	}
	return s.checkLogin()
}

// findBy returns the stored objects of a class that have the attributes.
func (s *session) findBy(class uint, attributes ...*pkcs11.Attribute) ([]pkcs11.ObjectHandle, error) {
	err := s.ctx.FindObjectsInit(s.handle, append([]*pkcs11.Attribute{
		pkcs11.NewAttribute(pkcs11.CKA_CLASS, class),
		pkcs11.NewAttribute(pkcs11.CKA_TOKEN, true),
	}, attributes...))
	if err != nil {
		return nil, failed("C_FindObjectsInit", err)
	}
	var all []pkcs11.ObjectHandle
	for {
		some, _, err := s.ctx.FindObjects(s.handle, 16)
		if err != nil {
			return nil, failed("C_FindObjects", err)
		}
		if len(some) == 0 {
			break
		}
		all = append(all, some...)
	}
	if err := s.ctx.FindObjectsFinal(s.handle); err != nil {
		return nil, failed("C_FindObjectsFinal", err)
	}
	if len(all) == 0 {
		// A search also finds nothing after a logout, or when SoftHSM's directory is gone.
		return nil, s.check()
	}
	return all, nil
}

func (s *session) findOne(class uint, id []byte) (pkcs11.ObjectHandle, error) {
	half := "private"
	if class == pkcs11.CKO_PUBLIC_KEY {
		half = "public"
	}
	switch found, err := s.find(class, id); {
	case err != nil:
		return 0, err
	case len(found) == 0:
		return 0, like(ErrKeyNotFound, "token %q holds no %s key with id %x", s.slot.label(), half, id)
	case len(found) > 1:
		return 0, fault.New(fault.Conflict, "key-ambiguous", "token %q holds %d %s keys with id %x", s.slot.label(), len(found), half, id).
			WithHint("give the other keys ids of their own, with the token's tools")
	default:
		return found[0], nil
	}
}

// read returns the values of an object's attributes, in the order asked.
func (s *session) read(object pkcs11.ObjectHandle, types ...uint) ([][]byte, error) {
	template := make([]*pkcs11.Attribute, len(types))
	for i, t := range types {
		template[i] = &pkcs11.Attribute{Type: t}
	}
	attrs, err := s.ctx.GetAttributeValue(s.handle, object, template)
	if err != nil {
		return nil, fmt.Errorf("C_GetAttributeValue of %#x: %w", types, err)
	}
	values := make([][]byte, len(attrs))
	for i, a := range attrs {
		values[i] = a.Value
	}
	return values, nil
}

func (s *session) destroy(object pkcs11.ObjectHandle) error {
	return failed("C_DestroyObject", s.ctx.DestroyObject(s.handle, object))
}
