package epasstest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"testing"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/internal/audit/tally"
	"github.com/epassca/epassca/internal/backup"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/program"
)

// Fixture is an epass service on a real CA, with one program, "tax", that may send recovery tickets.
type Fixture struct {
	*catest.Fixture
	Service *epass.Service
	Program *program.Keys
	Tally   tally.Tally
}

// New sets up a service. Edits are those of catest.New.
func New(t testing.TB, edits ...func(*ca.Options)) *Fixture {
	t.Helper()
	f := &Fixture{Fixture: catest.New(t, edits...)}
	catest.Must(t, epass.Setup(t.Context(), f.EpassOptions(), f.Seed))
	f.Service = f.Node(t)
	f.Program = f.AddProgram(t, epass.ProgramSettings{Name: "tax", Origin: "https://tax.example", RecoveryTickets: true})
	return f
}

// EpassOptions returns the service's parts.
func (f *Fixture) EpassOptions() epass.Options {
	return epass.Options{Config: f.Config, Store: store.Restrict(f.Store), Token: f.Token, CA: f.CA, Log: f.Log, Tally: &f.Tally, BackedUp: backup.Extent(f.Store)}
}

// Node opens another service on the same store, as a restart or a second node would.
func (f *Fixture) Node(t testing.TB) *epass.Service {
	t.Helper()
	s, err := epass.Open(t.Context(), f.EpassOptions())
	catest.Must(t, err)
	return s
}

// Roots returns the CA's roots.
func (f *Fixture) Roots() *x509.CertPool {
	pool := x509.NewCertPool()
	for _, issuer := range f.CA.Issuers() {
		if issuer.Root {
			pool.AddCert(issuer.Certificate)
		}
	}
	return pool
}

// ProgramKeys returns two new keys and their requests.
func ProgramKeys() (signing, encryption *ecdsa.PrivateKey, requests epass.ProgramKeys) {
	signing, encryption = newKey(), newKey()
	request := func(key *ecdsa.PrivateKey) []byte {
		return must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, key))
	}
	return signing, encryption, epass.ProgramKeys{Signing: request(signing), Encryption: request(encryption)}
}

func newKey() *ecdsa.PrivateKey { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

// AddProgram registers a program with new keys.
func (f *Fixture) AddProgram(t testing.TB, settings epass.ProgramSettings) *program.Keys {
	t.Helper()
	signing, encryption, requests := ProgramKeys()
	p, err := f.Service.AddProgram(t.Context(), settings, requests)
	catest.Must(t, err)
	return &program.Keys{
		Name: p.Name, Origin: p.Origin, EpassURL: f.Config.Epass.URL.String(),
		Signer: signing, SigningCertificate: must(x509.ParseCertificate(p.SigningCertificate)),
		Decrypter: must(encryption.ECDH()), EncryptionCertificate: must(x509.ParseCertificate(p.EncryptionCertificate)),
	}
}

// Ticket returns a registration ticket, by the CA's clock.
func (f *Fixture) Ticket() string { return f.RecoveryTicket("") }

// RecoveryTicket returns a ticket that names mbun.
func (f *Fixture) RecoveryTicket(mbun string) string {
	return must(f.Program.Ticket(program.TicketOptions{RecoverMBUN: mbun, Now: f.CA.Now()}))
}
