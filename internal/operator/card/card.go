// Package card signs with an operator's own key on a smart card, for the length of one command.
package card

import (
	"crypto"
	"crypto/rsa"
	"errors"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"

	"github.com/ThalesGroup/crypto11"
	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
)

// ErrNoMatch means that the URI names a key which is none of those wanted.
var ErrNoMatch = errors.New("the key on the card is another")

// URI names a card, and perhaps a key on it (RFC 7512).
type URI struct {
	// PINSource is the file that holds the PIN, or "".
	PINSource string
	module    string
	card      url.Values
	key       crypto11.AttributeSet
}

// IsURI tells a URI from the name of a file.
func IsURI(s string) bool { return strings.HasPrefix(strings.ToLower(strings.TrimSpace(s)), "pkcs11:") }

func badURI(format string, args ...any) *fault.Error {
	return fault.New(fault.Invalid, "card-uri", "the card's URI "+format, args...).
		WithHint("write it like pkcs11:token=LABEL;id=%%01?module-path=/path/to/module.so")
}

// ParseURI takes the attributes that name a key, and leaves the others to package hsm. Its errors repeat no value.
func ParseURI(s string) (URI, error) {
	u := URI{key: crypto11.NewAttributeSet()}
	_, rest, _ := strings.Cut(strings.TrimSpace(s), ":")
	path, query, _ := strings.Cut(rest, "?")
	var others []string
	for part := range strings.SplitSeq(path, ";") {
		name, raw, _ := strings.Cut(part, "=")
		name = strings.ToLower(name)
		attribute, namesKey := map[string]uint{"id": pkcs11.CKA_ID, "object": pkcs11.CKA_LABEL}[name]
		switch value, err := url.PathUnescape(raw); {
		case !namesKey && name != "type", strings.Contains(strings.ToLower(raw), "pin-value"): // which hsm refuses
			others = append(others, part)
		case name == "type" && value != "private":
			return URI{}, badURI("must have type=private, or no type")
		case err != nil || value == "" || (namesKey && u.key[attribute] != nil):
			return URI{}, badURI("needs one percent-encoded value as %s", name)
		case namesKey:
			u.key[attribute] = pkcs11.NewAttribute(attribute, value)
		}
	}
	token, err := hsm.ParseURI("pkcs11:" + strings.Join(others, ";") + "?" + query)
	if err != nil {
		return URI{}, err
	}
	// The normal form escapes these characters wherever they are not separators.
	if u.card, err = url.ParseQuery(strings.NewReplacer(";", "&", "?", "&").Replace(strings.TrimPrefix(token.String(), "pkcs11:"))); err != nil {
		return URI{}, err
	}
	if u.module, u.PINSource = u.card.Get("module-path"), token.PINSource(); u.module == "" {
		return URI{}, badURI("needs a module-path")
	}
	u.card.Del("module-path")
	u.card.Del("pin-source")
	for name := range u.card {
		if _, known := (slot{}).attributes()[name]; !known {
			return URI{}, badURI("cannot have %s", name)
		}
	}
	return u, nil
}

type slot struct {
	id int
	pkcs11.TokenInfo
}

func (s slot) attributes() map[string]string {
	return map[string]string{"token": s.Label, "manufacturer": s.ManufacturerID, "model": s.Model, "serial": s.SerialNumber, "slot-id": fmt.Sprint(s.id)}
}

func (u URI) matches(s slot) bool {
	for name, value := range s.attributes() {
		if u.card.Has(name) && u.card.Get(name) != strings.TrimRight(value, " \x00") {
			return false
		}
	}
	return true
}

// listCards looks without a PIN, which crypto11 cannot. It leaves the module uninitialised, as crypto11 needs it.
func listCards(module string) (cards []slot, err error) {
	ctx := pkcs11.New(module)
	if ctx == nil {
		return nil, fault.New(fault.NotFound, "card-module", "cannot load the PKCS#11 module %q", module).
			WithHint("install the card's library, or correct module-path")
	}
	defer ctx.Destroy()
	var ids []uint
	if err = ctx.Initialize(); err == nil {
		ids, err = ctx.GetSlotList(true)
		defer func() { _ = ctx.Finalize() }() // if that fails, so does the next C_Initialize
	}
	if err != nil {
		return nil, fault.New(fault.Unavailable, "no-card", "the module %q cannot look for cards", module).WithCause(err)
	}
	for _, id := range ids {
		if info, err := ctx.GetTokenInfo(id); err == nil && info.Flags&pkcs11.CKF_TOKEN_INITIALIZED != 0 {
			cards = append(cards, slot{int(id), info})
		}
	}
	return cards, nil
}

// choose returns the one card that u names, and how crypto11 finds it again.
func (u URI) choose(cards []slot) (slot, *crypto11.Config, error) {
	var names []string
	serials := map[string]int{}
	for _, s := range cards {
		names = append(names, fmt.Sprintf("%q (serial %q)", s.Label, s.SerialNumber))
		serials[s.SerialNumber]++
	}
	switch cards = slices.DeleteFunc(cards, func(s slot) bool { return !u.matches(s) }); {
	case len(names) == 0:
		return slot{}, nil, fault.New(fault.Unavailable, "no-card", "no card is present").WithHint("insert the card")
	case len(cards) == 0:
		return slot{}, nil, fault.New(fault.Unavailable, "no-card", "no card matches the URI; present: %s", strings.Join(names, ", ")).
			WithHint("insert the card, or correct its URI")
	case len(cards) > 1:
		return slot{}, nil, fault.New(fault.Invalid, "card-ambiguous", "%d cards match the URI; present: %s", len(cards), strings.Join(names, ", ")).
			WithHint("add token=LABEL or serial=SERIAL to the URI")
	case cards[0].MaxRwSessionCount == 1: // crypto11 would panic
		return slot{}, nil, fault.New(fault.Invalid, "card-unsupported", "the card allows one session, and two are needed")
	}
	// By its serial if that tells it apart, so that a card which is put in its place meanwhile is not sent the PIN.
	s, config := cards[0], &crypto11.Config{Path: u.module, MaxSessions: 2}
	if s.SerialNumber != "" && serials[s.SerialNumber] == 1 {
		config.TokenSerial = s.SerialNumber
	} else {
		config.SlotNumber = &s.id
	}
	return s, config, nil
}

// Key is a key on a card that is logged in until Close.
type Key struct {
	signer crypto.Signer
	io.Closer
}

// Open logs in and returns the key whose public half is wanted, among those that u names. It calls pin at most once,
// when the card is there and has no keypad, and sends the card that PIN once.
func Open(u URI, wanted func(crypto.PublicKey) bool, pin func(question string) (string, error)) (*Key, error) {
	cards, err := listCards(u.module)
	if err != nil {
		return nil, err
	}
	s, config, err := u.choose(cards)
	if err != nil {
		return nil, err
	}
	question := fmt.Sprintf("PIN of %q", s.Label)
	if s.Flags&pkcs11.CKF_USER_PIN_LOCKED != 0 {
		return nil, refusedPIN(s, "is locked")
	} else if s.Flags&pkcs11.CKF_USER_PIN_FINAL_TRY != 0 {
		question += " (the last try before it locks)"
	}
	if s.Flags&pkcs11.CKF_PROTECTED_AUTHENTICATION_PATH == 0 {
		if config.Pin, err = pin(question); err != nil {
			return nil, err
		}
	}
	ctx, err := crypto11.Configure(config)
	switch code, _ := errors.AsType[pkcs11.Error](err); {
	case code == pkcs11.CKR_PIN_INCORRECT, code == pkcs11.CKR_PIN_INVALID, code == pkcs11.CKR_PIN_LEN_RANGE:
		return nil, refusedPIN(s, "is wrong")
	case err != nil:
		return nil, fault.New(fault.Unavailable, "card-failed", "cannot log in to card %q", s.Label).WithCause(err)
	}
	signer, err := u.find(ctx, s, wanted)
	if err != nil {
		_ = ctx.Close() // it never fails
		return nil, err
	}
	return &Key{signer, ctx}, nil
}

func refusedPIN(s slot, why string) error {
	return fault.New(fault.Denied, "card-pin", "the PIN of card %q %s", s.Label, why).
		WithHint("a few wrong tries lock a card; its own tools unlock it")
}

func (u URI) find(ctx *crypto11.Context, s slot, wanted func(crypto.PublicKey) bool) (crypto.Signer, error) {
	var others int
	var failure error
	// One kind at a time, since crypto11 gives up a search at a key of any kind that it does not know.
	for _, kind := range []uint{pkcs11.CKK_EC, pkcs11.CKK_RSA} {
		template := u.key.Copy()
		template[pkcs11.CKA_KEY_TYPE] = pkcs11.NewAttribute(pkcs11.CKA_KEY_TYPE, kind)
		keys, err := ctx.FindKeyPairsWithAttributes(template)
		for _, key := range keys {
			if wanted(key.Public()) {
				return key, nil
			}
		}
		others, failure = others+len(keys), errors.Join(failure, err)
	}
	which := "that the URI names"
	switch {
	case failure != nil:
		return nil, fault.New(fault.Unavailable, "card-failed", "cannot read the keys of card %q", s.Label).WithCause(failure).
			WithHint("if it holds keys of unusual kinds, name yours with id= or object=")
	case len(u.key) == 0:
		which = "for the certificate"
	case others > 0:
		return nil, ErrNoMatch
	}
	return nil, fault.New(fault.NotFound, "key-not-found", "card %q holds no key %s", s.Label, which).
		WithHint("it takes an ECDSA or RSA key, with its public key or certificate under the same id; see 'pkcs11-tool --login --list-objects'")
}

// Public implements crypto.Signer.
func (k *Key) Public() crypto.PublicKey { return k.signer.Public() }

// Sign implements crypto.Signer.
func (k *Key) Sign(rand io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	signature, err := k.signer.Sign(rand, digest, opts)
	if err == nil {
		return signature, nil
	}
	hint := "the card has to stay in, and the key must be one that signs without a PIN for each use"
	if _, pss := opts.(*rsa.PSSOptions); pss {
		hint += "; TLS 1.3 needs RSA-PSS of an RSA key"
	}
	return nil, fault.New(fault.Unavailable, "card-failed", "the card did not sign").WithCause(err).WithHint("%s", hint)
}
