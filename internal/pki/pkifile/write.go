package pkifile

import (
	"bytes"
	"encoding/pem"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"
)

// CertificatePEM returns the certificates as PEM, in order.
func CertificatePEM(der ...[]byte) []byte {
	var out []byte
	for _, cert := range der {
		out = append(out, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})...)
	}
	return out
}

// RequestPEM returns a PKCS#10 request as PEM.
func RequestPEM(der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: der})
}

// CertsOnly returns a certs-only CMS message (RFC 8551 section 3.8), the content of a .p7c file. Being DER, it
// holds each certificate once and in sorted order.
func CertsOnly(der ...[]byte) ([]byte, error) {
	for i, cert := range der {
		if !isCertificate(cert) {
			return nil, fmt.Errorf("member %d of the bundle is not a DER certificate", i+1)
		}
	}
	certs := slices.CompactFunc(slices.SortedFunc(slices.Values(der), bytes.Compare), bytes.Equal)
	var b cryptobyte.Builder
	b.AddASN1(tagSequence, func(b *cryptobyte.Builder) {
		b.AddBytes([]byte(oidSignedData))
		b.AddASN1(tagContext0, func(b *cryptobyte.Builder) {
			b.AddASN1(tagSequence, func(b *cryptobyte.Builder) {
				b.AddASN1Int64(1)
				b.AddBytes([]byte{tagSet, 0}) // digestAlgorithms
				b.AddASN1(tagSequence, func(b *cryptobyte.Builder) { b.AddBytes([]byte(oidData)) })
				if len(certs) > 0 {
					b.AddASN1(tagContext0, func(b *cryptobyte.Builder) { b.AddBytes(slices.Concat(certs...)) })
				}
				b.AddBytes([]byte{tagSet, 0}) // signerInfos
			})
		})
	})
	return b.Bytes()
}
