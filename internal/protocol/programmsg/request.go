package programmsg

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"slices"
	"strings"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/holderapi"
)

// The type and limits of a request.
const (
	RequestType    = "epass-request+jwt"
	MaxRequestSize = 16 << 10
	MaxLifetime    = 30 * time.Minute
	maxReturn      = 512
)

// Request is a program's request that a statement be signed.
type Request struct {
	Statement
	Issuer   string `json:"iss"`
	Audience string `json:"aud"`
	Expires  int64  `json:"exp"`
	Return   string `json:"return"`
	Ticket   string `json:"ticket,omitempty"`
	Signer   string `json:"signer,omitempty"`
}

func (r *Request) check() error {
	switch {
	case !holderapi.IsProgramName(r.Issuer):
		return malformed("iss is not a program's name")
	case r.Expires <= 0:
		return malformed("exp must be a whole number of seconds since 1970")
	case len(r.Return) > maxReturn || strings.ContainsFunc(r.Return, func(c rune) bool { return c <= ' ' || c > '~' || c == '#' || c == '\\' }):
		return malformed(`return must be at most %d bytes of printable ASCII, with no space, # or \`, maxReturn)
	case r.Signer != "" && !holderapi.IsMBUN(r.Signer):
		return malformed("signer is not an MBUN")
	}
	if r.Ticket != "" {
		if t, err := holderapi.ParseTicket(r.Ticket); err != nil {
			return err
		} else if t.Issuer != r.Issuer {
			return malformed("the ticket is another program's")
		}
	}
	return r.Check()
}

// Sign returns the request as a compact JWS.
func (r *Request) Sign(key crypto.Signer) (string, error) {
	if err := r.check(); err != nil {
		return "", err
	}
	compact, err := Sign(RequestType, r, key, nil)
	if len(compact) > MaxRequestSize {
		return "", malformed("the request would be %d bytes long, and the limit is %d", len(compact), MaxRequestSize)
	}
	return compact, err
}

// Program is an entry of the public list, with its keys parsed.
type Program struct {
	holderapi.Program
	Signing, Encryption *ecdsa.PublicKey
}

// Find returns the program of that name.
func Find(list holderapi.ProgramList, name string) (*Program, error) {
	i := slices.IndexFunc(list.Programs, func(p holderapi.Program) bool { return p.Name == name })
	if i < 0 {
		return nil, fault.New(fault.Denied, "unknown-program", "no program named %.63q is in service", name)
	}
	p := &Program{Program: list.Programs[i]}
	var err error
	if p.Signing, err = ecdsa.ParseUncompressedPublicKey(elliptic.P256(), p.SigningKey); err == nil {
		p.Encryption, err = ecdsa.ParseUncompressedPublicKey(elliptic.P256(), p.EncryptionKey)
	}
	if err != nil {
		return nil, malformed("the list has a malformed key for the program %s", name)
	}
	return p, nil
}

// ReadRequest checks a request to audience against the public list, and returns it with the program that made it.
// It does not look at the clock.
func ReadRequest(compact, audience string, list holderapi.ProgramList) (*Request, *Program, error) {
	if len(compact) > MaxRequestSize {
		return nil, nil, malformed("the request is longer than %d bytes", MaxRequestSize)
	}
	r := new(Request)
	jws, err := Parse(compact, RequestType, false, r)
	if err != nil {
		return nil, nil, err
	}
	if err := r.check(); err != nil {
		return nil, nil, err
	}
	p, err := Find(list, r.Issuer)
	if err != nil {
		return nil, nil, err
	}
	if err := jws.Verify(p.Signing); err != nil {
		return nil, nil, err
	}
	if r.Audience != audience {
		return nil, nil, fault.New(fault.Denied, "wrong-audience", "the request is not addressed to %s", audience)
	}
	if !strings.HasPrefix(r.Return, p.Origin+"/") {
		return nil, nil, fault.New(fault.Denied, "wrong-return", "the request's return address is not on %s", p.Origin)
	}
	return r, p, nil
}

// CancelURL is where the browser goes when the holder declines.
func (r *Request) CancelURL() string { return r.Return + "#cancel=" + r.Nonce }

// ResultURL is where the browser goes with a result.
func (r *Request) ResultURL(result string) string { return r.Return + "#result=" + result }
