package hsm

import (
	"crypto/sha256"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/miekg/pkcs11"
)

// pinPadTime is how long a person may take to enter a PIN on the token itself.
const pinPadTime = 2 * time.Minute

// A credential is a PIN, or "" for none, and the memory of what became of it. Real tokens lock after a few wrong tries.
type credential struct {
	pin string
	log *slog.Logger

	mu       sync.Mutex // held across C_Login, so that one that hangs is not joined by a second
	accepted bool       // it has worked before, so any further login is one that nobody asked for
	refused  error      // once set, the PIN is never sent again
}

// login logs the process in to the token of s, unless it already is or need not be.
func (c *credential) login(m *module, s *session) error {
	if !c.mu.TryLock() {
		return errors.New("an earlier C_Login has not returned")
	}
	defer c.mu.Unlock()
	if c.refused != nil {
		return c.refused
	}
	label := s.slot.label()
	if c.pin == "" {
		if s.slot.noLogin = !s.slot.has(pkcs11.CKF_LOGIN_REQUIRED); s.slot.noLogin {
			return nil
		} else if !s.slot.has(pkcs11.CKF_PROTECTED_AUTHENTICATION_PATH) {
			return like(ErrPIN, "no PIN was given for the token")
		}
	}
	digest := sha256.Sum256([]byte(c.pin))
	switch err := s.checkLogin(); {
	case err == nil:
		return c.share(m, &s.slot, digest)
	case !is(err, pkcs11.CKR_USER_NOT_LOGGED_IN):
		return err
	case s.slot.has(pkcs11.CKF_USER_PIN_LOCKED):
		return c.refuse("the PIN of token %q is locked", label, nil)
	case s.slot.has(pkcs11.CKF_USER_PIN_FINAL_TRY) && c.accepted:
		return like(ErrPIN, "token %q has one PIN try left, which is not spent on reconnecting", label).
			WithHint("log in to the token with its own tools, or check the PIN and restart")
	case s.slot.has(pkcs11.CKF_USER_PIN_FINAL_TRY):
		c.log.Warn("one more wrong PIN will lock the token", "token", label)
	case s.slot.has(pkcs11.CKF_USER_PIN_COUNT_LOW):
		c.log.Warn("the token has been given a wrong PIN since its last login", "token", label)
	}
	if c.pin == "" {
		c.log.Warn("enter the PIN on the token's own keypad", "token", label)
		defer m.occupy(pinPadTime)()
	}
	switch err := failed("C_Login", s.ctx.Login(s.handle, pkcs11.CKU_USER, c.pin)); {
	case err == nil:
		m.logins.Store(s.slot.id, digest)
		c.accepted = true
		return nil
	case is(err, pkcs11.CKR_USER_ALREADY_LOGGED_IN):
		return c.share(m, &s.slot, digest)
	case !s.slot.has(pkcs11.CKF_LOGIN_REQUIRED) && is(err, pkcs11.CKR_USER_PIN_NOT_INITIALIZED, pkcs11.CKR_FUNCTION_NOT_SUPPORTED):
		// A PIN that is given is tried all the same, since some such tokens hide their keys until a login.
		s.slot.noLogin = true
		return nil
	case is(err, pkcs11.CKR_PIN_INCORRECT, pkcs11.CKR_PIN_INVALID, pkcs11.CKR_PIN_LEN_RANGE):
		return c.refuse("the PIN of token %q is wrong", label, err)
	case is(err, pkcs11.CKR_PIN_LOCKED):
		return c.refuse("the PIN of token %q is locked", label, err)
	case is(err, pkcs11.CKR_PIN_EXPIRED):
		return c.refuse("the PIN of token %q has expired", label, err)
	case is(err, pkcs11.CKR_USER_PIN_NOT_INITIALIZED):
		return c.refuse("token %q has no user PIN yet", label, err)
	default:
		return err
	}
}

// share joins a login that another Token of this process made. The token would check no PIN now,
// so ours is compared with the one that it accepted.
func (c *credential) share(m *module, s *slot, digest [sha256.Size]byte) error {
	known, ok := m.logins.Load(s.id)
	s.noLogin = !ok && !s.has(pkcs11.CKF_LOGIN_REQUIRED) // such a token may call every session logged in
	if ok && !c.accepted && known != digest {
		return c.refuse("the PIN of token %q is wrong", s.label(), nil)
	}
	c.accepted = true
	return nil
}

func (c *credential) refuse(format, label string, cause error) error {
	c.refused = like(ErrPIN, format, label).WithCause(cause).
		WithHint("correct or unlock the PIN, then start again; it is not retried, since wrong tries lock a token")
	return c.refused
}

// spent returns the refusal that ended the use of the PIN, if there was one.
func (c *credential) spent() error {
	if !c.mu.TryLock() {
		return nil
	}
	defer c.mu.Unlock()
	return c.refused
}
