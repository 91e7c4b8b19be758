package ca

import (
	"context"
	"strings"

	"github.com/epassca/epassca/internal/fault"
	"github.com/epassca/epassca/internal/pkifile"
)

// File returns one of the files published under CertificatePath, with its media type (RFC 2585 and RFC 5280,
// section 4.2.2.1).
func (a *Authority) File(ctx context.Context, name string) (data []byte, mediaType string, err error) {
	for _, issuer := range a.view.Load().issuers {
		ending, ok := strings.CutPrefix(name, issuer.Name)
		switch {
		case ok && ending == fileDER:
			return issuer.Certificate.Raw, "application/pkix-cert", nil
		case ok && ending == filePEM:
			return pkifile.CertificatePEM(issuer.Certificate.Raw), "application/pem-certificate-chain", nil
		case ok && (ending == fileIssuedTo || ending == fileIssuedBy):
			certs, err := a.bundle(ctx, issuer, ending == fileIssuedTo)
			if err != nil {
				return nil, "", err
			}
			data, err = pkifile.CertsOnly(certs...)
			return data, "application/pkcs7-mime; smime-type=certs-only", err
		}
	}
	return nil, "", fault.New(fault.NotFound, "not-found", "there is no such file")
}

// bundle returns the CA certificates in force that were issued to issuer, or else by it.
func (a *Authority) bundle(_ context.Context, issuer *Issuer, issuedTo bool) ([][]byte, error) {
	var certs [][]byte
	for _, i := range a.Issuers() {
		if (issuedTo && i.Name == issuer.Name) || (!issuedTo && i.Parent == issuer.Name && !i.Revoked) {
			certs = append(certs, i.Certificate.Raw)
		}
	}
	return certs, nil
}
