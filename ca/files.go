package ca

import (
	"context"
	"crypto/x509"
	"strings"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/pki/pkifile"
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
func (a *Authority) bundle(ctx context.Context, issuer *Issuer, issuedTo bool) (certs [][]byte, err error) {
	v := a.view.Load()
	add := func(c *x509.Certificate, to, by string) {
		if ((issuedTo && to == issuer.Name) || (!issuedTo && by == issuer.Name)) && !a.Now().After(c.NotAfter) {
			certs = append(certs, c.Raw)
		}
	}
	for _, i := range v.issuers {
		if !i.Revoked {
			add(i.Certificate, i.Name, i.Parent)
		}
	}
	for _, l := range v.links {
		add(l.certificate, issuerName(roleRoot, l.To), issuerName(roleRoot, l.From))
	}
	crosses, err := a.Crosses(ctx)
	for _, c := range crosses {
		if c.Active() && c.Direction == Received {
			add(c.Certificate, c.CA, "")
		} else if c.Active() {
			add(c.Certificate, "", c.CA)
		}
	}
	return certs, err
}

// Links returns the certificates in force by which our roots certify each other.
func (a *Authority) Links() (certs []*x509.Certificate) {
	for _, l := range a.view.Load().links {
		if !a.Now().After(l.certificate.NotAfter) {
			certs = append(certs, l.certificate)
		}
	}
	return certs
}
