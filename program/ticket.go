package program

import (
	"cmp"
	"encoding/base64"
	"errors"
	"strings"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/holderapi"
)

// defaultLifetime leaves room for the program's clock to differ from the CA's by some minutes either way.
const defaultLifetime = 5 * time.Minute

// TicketOptions vary a ticket. The zero value asks for a registration ticket that lasts five minutes.
type TicketOptions struct {
	// RecoverMBUN makes it a recovery ticket, for a holder who has forgotten the username and has consented. The
	// program needs the operator's permission to send one.
	RecoverMBUN string
	// Lifetime is at most ten minutes, by the CA's clock.
	Lifetime time.Duration
	// Now defaults to the present.
	Now time.Time
}

// Ticket returns the program's statement that it has identified someone. It is good for one use, and says nothing
// about the person.
func (k *Keys) Ticket(o TicketOptions) (_ string, err error) {
	defer func() { err = ErrInvalid.from(err) }()
	if k.Signer == nil {
		return "", errors.New("the program has no signing key")
	}
	lifetime := cmp.Or(o.Lifetime, defaultLifetime)
	if lifetime < time.Second || lifetime > holderapi.MaxTicketLifetime {
		return "", fault.New(fault.Invalid, "bad-lifetime", "a ticket lasts from one second to ten minutes, not %s", lifetime)
	}
	audience, err := holderapi.ParseOrigin(k.EpassURL)
	if err != nil {
		return "", err
	}
	if o.Now.IsZero() {
		o.Now = time.Now()
	}
	claims := holderapi.Claims{
		Issuer: k.Name, Audience: audience, Purpose: holderapi.PurposeRegister,
		ID: base64.RawURLEncoding.EncodeToString(holderapi.Random(16)), Expires: o.Now.Add(lifetime).Unix(),
	}
	if o.RecoverMBUN != "" {
		claims.Purpose, claims.MBUN = holderapi.PurposeRecover, strings.ToLower(o.RecoverMBUN)
	}
	return claims.Sign(k.Signer)
}
