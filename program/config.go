package program

import (
	"cmp"
	"context"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"net/http"
	"net/netip"
	"time"

	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/protocol/programmsg"
)

// Config describes an access point. Keys, Trust.Roots and Store are required. Nothing in it may be changed after New.
type Config struct {
	Keys *Keys
	// RetiredKeys are earlier encryption keys. They open old evidence and nothing else.
	RetiredKeys []ecdh.KeyExchanger
	Trust       Trust
	Store       Store
	// Title heads the kit's pages. It defaults to the program's name.
	Title Text

	// Questions are put to a person who enrols, and Identifier checks the answers. There are at most 8. The first
	// names the record, such as an account number: wrong guesses are counted against it. Without them, people enrol
	// by a code or a referral only.
	Questions  []Question
	Identifier Identifier
	// Codes offers a page for the one-time codes of Invite, Attest and Admit, which need it.
	Codes bool
	// RecoveryTickets offers help with a forgotten username. The CA's operator has to permit it too.
	RecoveryTickets bool
	// Recipients are the programs, by name, that may ask this one about a person who consents.
	Recipients map[string]ShareFunc
	// Referrers are the programs, by name, on whose word this one enrols people.
	Referrers map[string]ReferralFunc

	// Accept carries out a form. It is called once, after the form has been checked and stored as evidence. If it
	// fails, the person is told so and the evidence stays.
	Accept func(context.Context, *Evidence) error
	// Notify hears of what the person should be told by another channel. It is called before the change takes effect,
	// so it may be called twice, and if it fails the change is refused.
	Notify func(context.Context, Notice) error

	// SessionLifetime is how long a sign-in lasts. Zero means an hour.
	SessionLifetime time.Duration
	// StatusMaxAge is how long a status or the list of programs is reused, and so how long a session outlives a
	// published revocation. Zero means a minute.
	StatusMaxAge time.Duration
	// CRLOnly never asks OCSP, so that the CA does not see whom the program asks about.
	CRLOnly bool

	// ClientAddress is for counting wrong guesses. It defaults to the peer's address: set it behind a proxy.
	ClientAddress func(*http.Request) netip.Addr
	// Transport fetches status and the list of programs. The default trusts the system's roots and Trust.Roots.
	Transport http.RoundTripper
	// Log gets failures, and the codes of refusals. The kit puts no PID, MBUN, answer or address in it.
	Log *slog.Logger
	// Now defaults to time.Now.
	Now func() time.Time
}

// Text is a phrase in both languages. If one is empty, the other stands in.
type Text struct{ English, French string }

// In returns the phrase in "en" or "fr".
func (t Text) In(language string) string {
	if language == "fr" {
		return cmp.Or(t.French, t.English)
	}
	return cmp.Or(t.English, t.French)
}

// complete checks the configuration and fills in its defaults.
func (c *Config) complete() error {
	switch {
	case c.Keys == nil || c.Store == nil:
		return ErrInvalid.saying("Config.Keys and Config.Store are required")
	case (c.Identifier == nil) != (len(c.Questions) == 0):
		return ErrInvalid.saying("Config.Questions and Config.Identifier go together")
	case len(c.Questions) > maxQuestions:
		return ErrInvalid.saying("Config.Questions has at most %d questions", maxQuestions)
	case c.RecoveryTickets && c.Identifier == nil:
		return ErrInvalid.saying("Config.RecoveryTickets needs an Identifier")
	case c.SessionLifetime < 0 || c.StatusMaxAge < 0:
		return ErrInvalid.saying("Config.SessionLifetime and Config.StatusMaxAge cannot be negative")
	}
	keys, err := checkKeys(*c.Keys)
	if err != nil {
		return err
	}
	c.Keys, c.Title = keys, cmp.Or(c.Title, Text{English: keys.Name})
	for _, language := range []string{"en", "fr"} {
		var fields []Field
		for _, q := range c.Questions {
			fields = append(fields, Field{Name: q.Name, Label: q.Label.In(language)})
		}
		if err := statement(programmsg.PurposeEnrol, language, c.Title.In(language), fields).Check(); err != nil {
			return ErrInvalid.saying("Config.Title or Config.Questions: %v", err)
		}
	}
	c.SessionLifetime, c.StatusMaxAge = cmp.Or(c.SessionLifetime, time.Hour), cmp.Or(c.StatusMaxAge, time.Minute)
	c.Log = cmp.Or(c.Log, slog.Default())
	if c.Now == nil {
		c.Now = time.Now
	}
	if c.ClientAddress == nil {
		c.ClientAddress = peerAddress
	}
	if c.Transport == nil {
		c.Transport = transportTrusting(c.Trust.Roots)
	}
	return nil
}

// checkKeys returns k with its addresses as browsers write them.
func checkKeys(k Keys) (_ *Keys, err error) {
	if !holderapi.IsProgramName(k.Name) {
		return nil, ErrInvalid.saying("Keys.Name is not a program's name")
	}
	if k.Origin, err = holderapi.ParseOrigin(k.Origin); err != nil {
		return nil, ErrInvalid.saying("Keys.Origin: %v", err)
	}
	if k.EpassURL, err = holderapi.ParseOrigin(k.EpassURL); err != nil {
		return nil, ErrInvalid.saying("Keys.EpassURL: %v", err)
	}
	if k.Signer == nil || k.Decrypter == nil || k.SigningCertificate == nil || k.EncryptionCertificate == nil {
		return nil, ErrInvalid.saying("Keys needs both keys and both certificates")
	}
	if pub, ok := k.SigningCertificate.PublicKey.(*ecdsa.PublicKey); !ok || pub.Curve != elliptic.P256() || !pub.Equal(k.Signer.Public()) {
		return nil, ErrInvalid.saying("Keys.Signer is not the P-256 key of Keys.SigningCertificate")
	}
	if pub, ok := k.EncryptionCertificate.PublicKey.(*ecdsa.PublicKey); ok {
		if point, err := pub.ECDH(); err == nil && point.Curve() == ecdh.P256() && point.Equal(k.Decrypter.PublicKey()) {
			return &k, nil
		}
	}
	return nil, ErrInvalid.saying("Keys.Decrypter is not the P-256 key of Keys.EncryptionCertificate")
}

func peerAddress(r *http.Request) netip.Addr {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr) // all that have no address count as one client
	return peer.Addr()
}

func transportTrusting(roots []*x509.Certificate) http.RoundTripper {
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	for _, root := range roots {
		pool.AddCert(root)
	}
	return &http.Transport{
		Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: pool},
		MaxIdleConnsPerHost: 16, IdleConnTimeout: 30 * time.Second,
	}
}
