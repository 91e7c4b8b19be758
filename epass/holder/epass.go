package holder

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/x509"
	"time"

	"github.com/epassca/epassca/internal/protocol/holderapi"
)

// Epass is an opened credential. Its certificate has been checked against its key and the client's roots.
type Epass struct {
	MBUN string
	// Key is the private key, on P-256. It exists in this process's memory only.
	Key         crypto.Signer
	Certificate *x509.Certificate
	// Chain holds the CAs above Certificate, nearest first, without a root.
	Chain []*x509.Certificate

	// RecoveryByCode is false if the service accepts no recovery code, so that there is no use in saving one.
	RecoveryByCode bool

	// The rest is not set by Register and Recover.

	// Renewed means that the certificate is newer than the one which the login found.
	Renewed bool
	// LastSignIn is the login before this one, or zero.
	LastSignIn time.Time
	// Questions are the ids of those that the holder answered. QuestionsClosed means that they no longer work, after
	// too many wrong guesses, until new answers are set.
	Questions       []string
	QuestionsClosed bool
}

// accept checks what the CA sent: that it certifies key, for that MBUN, under our roots. If only the last
// fails, it returns the epass together with the error, since renewing it may mend that.
func (c *Client) accept(sent holderapi.Epass, key *ecdsa.PrivateKey) (*Epass, error) {
	cert, err := x509.ParseCertificate(sent.Certificate)
	if err != nil {
		return nil, badResponse("the CA sent a malformed certificate")
	}
	if !key.PublicKey.Equal(cert.PublicKey) {
		return nil, badResponse("the CA sent a certificate for another key")
	}
	if !holderapi.IsMBUN(sent.MBUN) || cert.Subject.CommonName != sent.MBUN || cert.IsCA {
		return nil, badResponse("the CA sent a certificate that is not the epass of its MBUN")
	}
	e := &Epass{MBUN: sent.MBUN, Key: key, Certificate: cert, RecoveryByCode: sent.RecoveryByCode}
	options := x509.VerifyOptions{
		Roots: c.roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}, CurrentTime: time.Now(),
	}
	for _, der := range sent.Chain {
		above, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, badResponse("the CA sent a malformed chain")
		}
		options.Intermediates.AddCert(above)
		e.Chain = append(e.Chain, above)
	}
	// A slow clock must not cost the holder a certificate that has just been made.
	if options.CurrentTime.Before(cert.NotBefore) {
		options.CurrentTime = cert.NotBefore
	}
	if _, err := cert.Verify(options); err != nil {
		return e, &Error{Code: codeUntrusted, Message: "the epass does not chain to the trusted CA: " + err.Error()}
	}
	return e, nil
}

const codeUntrusted = "untrusted-certificate"
