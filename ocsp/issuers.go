package ocsp

import (
	"bytes"
	"crypto/x509"
	"math/big"
	"slices"

	"github.com/epassca/epassca/internal/base/priority"
	"github.com/epassca/epassca/internal/pki/ocspcodec"
	"github.com/epassca/epassca/internal/store"
)

// issuer is one of our CAs with its present signer. A new signer makes a new issuer, which retires the answers that
// were cached under the old one.
type issuer struct {
	name string
	// ids holds the CA's name and key hash under each algorithm.
	ids []ocspcodec.CertID
	// signer is nil for an offline root whose responder was revoked.
	signer *ocspcodec.Signer
	// freshSigner is the same for answers that cannot be cached, which go last at the token.
	freshSigner *ocspcodec.Signer
	signerCert  *x509.Certificate
	// compromised is set when nothing that the CA issued can be trusted.
	compromised store.Revocation
}

// loadIssuers is never run twice at once: the authority announces one hierarchy at a time.
func (r *Responder) loadIssuers() {
	var before, after []*issuer
	if p := r.issuers.Load(); p != nil {
		before = *p
	}
	for _, authority := range r.ca.Issuers() {
		cert, key := r.ca.OCSPSigner(authority)
		same := func(i *issuer) bool {
			return i.name == authority.Name && i.signerCert.Equal(cert) && i.compromised == authority.Compromised
		}
		if at := slices.IndexFunc(before, same); at >= 0 {
			after = append(after, before[at])
			continue
		}
		i := &issuer{name: authority.Name, signerCert: cert, compromised: authority.Compromised}
		for _, hash := range ocspcodec.Hashes() {
			i.ids = append(i.ids, ocspcodec.NewCertID(hash, authority.Certificate, big.NewInt(1)))
		}
		if cert != nil {
			var err error
			delegated := cert != authority.Certificate
			if i.freshSigner, err = ocspcodec.NewSigner(priority.Lowest(key), cert, delegated); err == nil {
				i.signer, err = ocspcodec.NewSigner(priority.Low(key), cert, delegated)
			}
			if err != nil {
				r.log.Error("cannot use an OCSP signer", "issuer", i.name, "error", err)
			}
		}
		after = append(after, i)
	}
	r.issuers.Store(&after)
}

// issuerOf matches both the name and the key (RFC 6960, section 4.1.1), or returns nil.
func (r *Responder) issuerOf(id ocspcodec.CertID) *issuer {
	for _, i := range *r.issuers.Load() {
		for n := range i.ids {
			if own := &i.ids[n]; own.Hash == id.Hash && bytes.Equal(own.KeyHash, id.KeyHash) && bytes.Equal(own.NameHash, id.NameHash) {
				return i
			}
		}
	}
	return nil
}

// serialOf returns the serial as the store has it, or nil for one that we cannot have issued: none is negative or
// has two encodings. An adopted CA may have used zero, or all of 20 bytes, which RFC 5280, section 4.1.2.2, forbids.
func serialOf(id ocspcodec.CertID) []byte {
	switch s := id.Serial; {
	case len(s) == 0 || len(s) > 21 || s[0] >= 0x80:
		return nil
	case len(s) == 1 || (s[0] != 0 && len(s) <= 20):
		return s
	case s[0] == 0 && s[1] >= 0x80:
		return s[1:]
	}
	return nil
}

// cloneID detaches id from the request's buffer.
func cloneID(id ocspcodec.CertID) ocspcodec.CertID {
	return ocspcodec.CertID{
		Hash: id.Hash, NameHash: bytes.Clone(id.NameHash), KeyHash: bytes.Clone(id.KeyHash),
		Serial: bytes.Clone(id.Serial), Raw: bytes.Clone(id.Raw),
	}
}
