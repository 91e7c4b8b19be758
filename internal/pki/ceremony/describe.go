package ceremony

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/pki/agreement"
	"github.com/epassca/epassca/internal/pki/certpath"
	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/pki/lint"
	"github.com/epassca/epassca/internal/pki/signing"
)

// Description says what one item is.
type Description struct {
	Title string   `json:"title"`
	Lines []string `json:"lines"`
}

// Describe reads what each item says from the bytes that would be signed; it believes nothing else in the request.
// It refuses an item that a root has no business signing.
func Describe(r Request) ([]Description, error) {
	if len(r.Items) == 0 || len(r.Items) > maxItems {
		return nil, fault.New(fault.Invalid, "bad-ceremony", "a request has from 1 to %d items, not %d", maxItems, len(r.Items))
	}
	descriptions := make([]Description, len(r.Items))
	for i, item := range r.Items {
		var err error
		if descriptions[i], err = describe(item); err != nil {
			return nil, fault.New(fault.Invalid, "bad-ceremony", "item %d of the request cannot be signed", i+1).WithCause(err)
		}
	}
	return descriptions, nil
}

func describe(item Item) (Description, error) {
	pub, err := x509.ParsePKIXPublicKey(item.Key.Public)
	if err != nil {
		return Description{}, err
	}
	der, err := signing.Blank(pub, item.TBS)
	if err != nil {
		return Description{}, err
	}
	// A request does not show whether the root was adopted. The daemon knows, and has linted the same bytes.
	// Each parser must have seen all the bytes, or something could hide behind what is shown.
	if cert, err := x509.ParseCertificate(der); err == nil && bytes.Equal(cert.RawTBSCertificate, item.TBS) {
		if err := lint.Certificate(der, slices.Concat(agreement.Waived, lint.Inherited)...); err != nil {
			return Description{}, err
		}
		return describeCertificate(cert, item.Key)
	}
	if crl, err := x509.ParseRevocationList(der); err == nil && bytes.Equal(crl.RawTBSRevocationList, item.TBS) {
		return describeCRL(crl), lint.CRL(der, lint.Inherited...)
	}
	if csr, err := x509.ParseCertificateRequest(der); err == nil && bytes.Equal(csr.RawTBSCertificateRequest, item.TBS) {
		return Description{"A request for a cross-certificate", []string{
			fmt.Sprintf("It asks a partner to certify %s, with the key %x.", dn.Format(csr.RawSubject), sha256.Sum256(csr.RawSubjectPublicKeyInfo)),
		}}, nil
	}
	return Description{}, errors.New("it is not a certificate, a CRL or a PKCS#10 request")
}

func describeCertificate(c *x509.Certificate, signer Key) (Description, error) {
	until, key := c.NotAfter.Format(time.DateOnly), sha256.Sum256(c.RawSubjectPublicKeyInfo)
	switch {
	case c.IsCA && bytes.Equal(c.RawSubjectPublicKeyInfo, signer.Public):
		return Description{"A self-signed root", []string{fmt.Sprintf("%s is a root until %s, with the key %x.", dn.Format(c.RawSubject), until, key)}}, nil
	case c.IsCA:
		return Description{"A CA certificate", agreement.Explain(c)}, nil
	case slices.Equal(c.ExtKeyUsage, []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning}) && len(c.UnknownExtKeyUsage) == 0:
		return Description{"An OCSP responder's certificate", []string{
			fmt.Sprintf("The key %x may answer for the certificates of %s until %s.", key, dn.Format(c.RawIssuer), until),
		}}, nil
	}
	return Description{}, errors.New("a root certifies only CAs and its OCSP responder")
}

func describeCRL(crl *x509.RevocationList) Description {
	lines := []string{fmt.Sprintf("Number %s of %s, valid from %s until %s. Revoked certificates: %d.", crl.Number, dn.Format(crl.RawIssuer),
		crl.ThisUpdate.Format(time.DateOnly), crl.NextUpdate.Format(time.DateOnly), len(crl.RevokedCertificateEntries))}
	for _, e := range crl.RevokedCertificateEntries {
		lines = append(lines, fmt.Sprintf("%X since %s, for %s.", e.SerialNumber, e.RevocationTime.Format(time.DateOnly), certpath.Reason(e.ReasonCode)))
	}
	if slices.ContainsFunc(crl.Extensions, func(e pkix.Extension) bool { return e.Id.String() == "2.5.29.28" }) {
		return Description{"A CRL for part of the root's certificates, such as its ARL", lines}
	}
	return Description{"A CRL for all of the root's certificates", lines}
}
