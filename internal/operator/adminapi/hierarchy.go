package adminapi

import (
	"context"
	"crypto/x509"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/pki/ceremony"
	"github.com/epassca/epassca/internal/pki/pkifile"
)

// The operations on the CA's own keys.
var (
	CAList = define("ca/list", func(_ context.Context, b *Backend, _ None) (CAs, error) { return CAs{listCAs(b)}, nil })

	CARollIssuing = define("ca/rollover-issuing", func(ctx context.Context, b *Backend, in Signing) (ca.Outcome, error) {
		return b.CA.RollIssuing(ctx, in.Ceremony)
	})
	CARollRoot = define("ca/rollover-root", func(ctx context.Context, b *Backend, in ca.RootRollover) (ca.Outcome, error) {
		return b.CA.RollRoot(ctx, in, b.CRLs.Drafts)
	})
	CAImport = define("ca/import", func(ctx context.Context, b *Backend, in Import) (ca.Outcome, error) {
		certs, err := in.parse()
		if err != nil {
			return ca.Outcome{}, err
		}
		return b.CA.ImportIssuing(ctx, certs)
	})

	CeremonyRequest = define("ceremony/request", func(ctx context.Context, b *Backend, in Names) (ca.Outcome, error) {
		return b.CA.RequestStatus(ctx, b.CRLs.Drafts, in.Names...)
	})
	CeremonyImport = define("ceremony/import", func(ctx context.Context, b *Backend, in ceremony.Result) (ca.Outcome, error) {
		return b.CA.ImportCeremony(ctx, in)
	})
	CeremonyList = define("ceremony/list", func(ctx context.Context, b *Backend, _ None) (Ceremonies, error) {
		requests, err := b.CA.Ceremonies(ctx)
		return Ceremonies{requests}, err
	})
	CeremonyCancel = define("ceremony/cancel", func(ctx context.Context, b *Backend, in CeremonyID) (CeremonyID, error) {
		return in, b.CA.CancelCeremony(ctx, in.ID)
	})
)

// CAs lists our CAs that have not expired.
type CAs struct {
	CAs []CA `json:"cas"`
}

// Signing asks for something that a CA signs. Ceremony says that the caller expects the CA to be offline.
type Signing struct {
	CA       string `json:"ca,omitempty"`
	Ceremony bool   `json:"ceremony,omitempty"`
}

// Import brings certificates from outside, in PEM.
type Import struct {
	Name         string `json:"name,omitempty"`
	Certificates string `json:"certificates"`
}

func (i Import) parse() ([]*x509.Certificate, error) {
	return pkifile.ParseCertificates([]byte(i.Certificates))
}

// Ceremonies are the requests that wait for a result.
type Ceremonies struct {
	Requests []ceremony.Request `json:"ceremonies"`
}

// CeremonyID names a ceremony.
type CeremonyID struct {
	ID string `json:"id"`
}
