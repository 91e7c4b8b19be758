package adminapi

import (
	"context"
	"strings"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/operator/certimport"
)

// The steps of an import. A batch needs no approval of its own, since it has to be the next of an approved plan.
var (
	CertImportCheck = define("cert/import-check", permission{roles: administrators.roles, reads: true}, noApproval, certImportCheck)
	CertImport      = define("cert/import", administrators, certImportRule, certImport)
	CertImportBatch = define("cert/import-batch", administrators, noApproval, certImportBatch)
)

func (b *Backend) importer(ctx context.Context) certimport.Importer {
	return certimport.Importer{CA: b.CA, Store: b.Store, Config: b.Config, Memory: &b.imports, Actor: callerOf(ctx).Actor}
}

// ImportCheck is what a batch would change, and the CA that it is for.
type ImportCheck struct {
	certimport.Result
	Issuer      string `json:"issuer"`
	Certificate []byte `json:"certificate"`
	Offline     bool   `json:"offline,omitempty"`
	// CRL and OCSP are the addresses that have the status of its earlier certificates.
	CRL  string `json:"crl"`
	OCSP string `json:"ocsp"`
}

func certImportCheck(ctx context.Context, b *Backend, in certimport.Batch) (out ImportCheck, err error) {
	i, err := b.importer(ctx).Issuer()
	if err != nil {
		return out, err
	}
	out.Issuer, out.Certificate, out.Offline = i.Name, i.Certificate.Raw, i.Offline
	out.CRL, out.OCSP = b.CA.CRLURL(ca.CRLName(i.Name, ca.FullCRL)), b.Config.Public.URL.String()+ca.OCSPPath
	out.Result, err = b.importer(ctx).Check(ctx, in)
	return out, err
}

func certImportRule(_ *visit, in certimport.Plan) (sensitivity, error) {
	total := in.Total()
	return saying("Import the adopted CA's past: vouch for %d certificates, of which %d are CAs', and revoke %d, blocking the keys of those that were compromised. "+
		"Its CRLs then claim to be complete, with numbers above %.50s. A dry run on the same directory shows the SHA-256 %s.%s",
		total.Good, total.GoodCAs, total.Revoked, in.LastCRL.String(), total.SHA256, strings.TrimSuffix(" "+total.Warning(), " ")), in.Check()
}

func certImport(ctx context.Context, b *Backend, in certimport.Plan) (None, error) {
	return None{}, b.importer(ctx).Begin(ctx, in)
}

func certImportBatch(ctx context.Context, b *Backend, in certimport.Batch) (certimport.Result, error) {
	return b.importer(ctx).Commit(ctx, in)
}
