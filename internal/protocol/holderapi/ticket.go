package holderapi

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"math"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/jws"
)

// The purposes and limits of a ticket.
const (
	PurposeRegister = "register"
	PurposeRecover  = "recover"

	TicketType        = "epass-ticket+jwt"
	MaxTicketLifetime = 10 * time.Minute
	MaxTicketSize     = 2048
)

// Claims are all that a ticket may say.
type Claims struct {
	Issuer   string `json:"iss"`
	Audience string `json:"aud"`
	Purpose  string `json:"purpose"`
	ID       string `json:"jti"`
	Expires  int64  `json:"exp"`
	// MBUN is in a recovery ticket only.
	MBUN string `json:"mbun,omitempty"`
}

// Ticket is a well-formed ticket that nobody has vouched for yet.
type Ticket struct {
	Claims
	signed, signature string
}

// BadTicket returns the fault for a ticket that was never good.
func BadTicket(format string, args ...any) error {
	return fault.New(fault.Denied, "bad-ticket", "the ticket is refused: "+format, args...).WithHint("get a new ticket from the program")
}

func spelledWith(s, alphabet string) bool { return strings.Trim(s, alphabet) == "" }

// IsMBUN reports whether s is an MBUN as certificates write it: 32 lower-case hexadecimal digits.
func IsMBUN(s string) bool { return len(s) == 32 && spelledWith(s, "0123456789abcdef") }

// IsProgramName reports whether s is 1 to 63 lower-case letters, digits and hyphens, with no hyphen first.
func IsProgramName(s string) bool {
	return len(s) >= 1 && len(s) <= 63 && s[0] != '-' && spelledWith(s, "abcdefghijklmnopqrstuvwxyz0123456789-")
}

const base64Alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"

func (c Claims) check() error {
	switch {
	case !IsProgramName(c.Issuer):
		return BadTicket("iss is not a program's name")
	case c.Audience == "":
		return BadTicket("aud must be the epass URL, as one string")
	case len(c.ID) < 22 || len(c.ID) > 64 || !spelledWith(c.ID, base64Alphabet):
		return BadTicket("jti must be 22 to 64 random base64url characters")
	case c.Expires <= 0:
		return BadTicket("exp must be a whole number of seconds since 1970")
	case c.Purpose != PurposeRegister && c.Purpose != PurposeRecover:
		return BadTicket("purpose must be %q or %q", PurposeRegister, PurposeRecover)
	case c.Purpose == PurposeRecover && !IsMBUN(c.MBUN):
		return BadTicket("mbun must be 32 lower-case hexadecimal digits")
	case c.Purpose == PurposeRegister && c.MBUN != "":
		return BadTicket("only a recovery ticket names an MBUN")
	}
	return nil
}

// Sign returns the ticket as a compact JWS.
func (c Claims) Sign(key crypto.Signer) (string, error) {
	if err := c.check(); err != nil {
		return "", err
	}
	payload, err := json.Marshal(c)
	if err != nil {
		return "", err
	}
	ticket, err := jws.Sign(jws.Header{Algorithm: jose.ES256, Type: TicketType}, payload, key)
	if errors.Is(err, jws.ErrKey) {
		return "", fault.New(fault.Invalid, "key-type", "tickets are signed with an ECDSA P-256 key").WithCause(err)
	}
	return ticket, err
}

// ParseTicket reads a compact JWS and refuses any claim that Claims lacks. Its errors quote no value, since a stray
// one may identify a person.
func ParseTicket(s string) (*Ticket, error) {
	if len(s) > MaxTicketSize {
		return nil, BadTicket("it is longer than %d bytes", MaxTicketSize)
	}
	m, err := jws.Parse(s, TicketType)
	var claims map[string]any
	switch {
	case errors.Is(err, jws.ErrNotCompact):
		return nil, BadTicket("it is not a compact JWS")
	case err != nil || m.Algorithm != jose.ES256 || len(m.Chain) > 0:
		return nil, BadTicket(`its header must be {"alg":"ES256","typ":%q}`, TicketType)
	case !jws.Decode(m.Payload, &claims) || claims == nil:
		return nil, BadTicket("its claims are not a JSON object with distinct members")
	}
	t := &Ticket{signed: m.Signed, signature: m.Signature}
	text := map[string]*string{"iss": &t.Issuer, "aud": &t.Audience, "purpose": &t.Purpose, "jti": &t.ID, "mbun": &t.MBUN}
	for name, value := range claims {
		if field := text[name]; field != nil {
			*field, _ = value.(string)
			if *field == "" {
				return nil, BadTicket("%s must be a string that is not empty", name)
			}
		} else if name != "exp" {
			return nil, BadTicket("the claim %.20q is not allowed", name)
		} else if exp, _ := value.(float64); exp == math.Trunc(exp) && math.Abs(exp) < 1<<53 {
			t.Expires = int64(exp)
		}
	}
	if err := t.check(); err != nil {
		return nil, err
	}
	return t, nil
}

// SignedBy reports whether pub signed the ticket.
func (t *Ticket) SignedBy(pub *ecdsa.PublicKey) bool {
	digest := sha256.Sum256([]byte(t.signed))
	return Verify(pub, digest[:], t.signature)
}
