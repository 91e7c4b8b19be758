// Package keycrypt opens private keys that are encrypted under a passphrase: PKCS#8 with PBES2 (RFC 8018).
package keycrypt

import (
	"crypto/x509/pkix"
	"encoding/asn1"

	"github.com/youmark/pkcs8"

	"github.com/epassca/epassca/internal/base/fault"
)

// The most work that a file may ask for.
const (
	maxIterations   = 10_000_000
	maxScryptMemory = 256 << 20
	maxScryptR      = 32
	maxScryptP      = 16
)

const (
	oidPBES2      = "1.2.840.113549.1.5.13"
	oidPBKDF2     = "1.2.840.113549.1.5.12"
	oidScrypt     = "1.3.6.1.4.1.11591.4.11"
	oidHMACSHA1   = "1.2.840.113549.2.7"
	oidHMACSHA256 = "1.2.840.113549.2.9"
)

var (
	errDamaged = fault.New(fault.Invalid, "malformed-file", "the encrypted private key is damaged")
	errCostly  = unsupported("at a cost above the limit")
)

func unsupported(how string) error {
	return fault.New(fault.Invalid, "key-encryption", "the key is encrypted %s, which is not supported", how).
		WithHint("convert it with 'openssl pkcs8 -topk8 -scrypt -in FILE -out NEW'")
}

// Decrypt opens an EncryptedPrivateKeyInfo; nil stands for OpenSSL's traditional encryption. It asks for the passphrase
// once, and only for a key that it could open.
func Decrypt(der []byte, passphrase func() (string, error)) (any, error) {
	if err := check(der); err != nil {
		return nil, err
	}
	secret, err := passphrase()
	if err != nil {
		return nil, err
	}
	key, _, err := pkcs8.ParsePrivateKey(der, []byte(secret))
	if err != nil {
		// CBC has no check of its own, so the causes look alike.
		return nil, fault.New(fault.Denied, "wrong-passphrase", "the passphrase is wrong, or the key is damaged or of an unknown kind")
	}
	return key, nil
}

// check refuses what the library would work on without end, panic at, or report as a wrong passphrase.
func check(der []byte) error {
	if der == nil {
		return unsupported("in OpenSSL's traditional format")
	}
	var info struct {
		Scheme pkix.AlgorithmIdentifier
		Data   []byte
	}
	var pbes2 struct{ KDF, Cipher pkix.AlgorithmIdentifier }
	switch {
	case !parse(der, &info):
		return errDamaged
	case info.Scheme.Algorithm.String() != oidPBES2:
		return unsupported("by a scheme other than PBES2")
	case !parse(info.Scheme.Parameters.FullBytes, &pbes2):
		return errDamaged
	}
	for _, cipher := range []pkcs8.Cipher{pkcs8.AES128CBC, pkcs8.AES192CBC, pkcs8.AES256CBC, pkcs8.TripleDESCBC} {
		if cipher.OID().Equal(pbes2.Cipher.Algorithm) {
			var iv []byte
			if block := cipher.IVSize(); !parse(pbes2.Cipher.Parameters.FullBytes, &iv) || len(iv) != block || len(info.Data)%block != 0 {
				return errDamaged
			}
			return checkKDF(pbes2.KDF)
		}
	}
	return unsupported("with a cipher other than AES-CBC or triple DES")
}

func checkKDF(kdf pkix.AlgorithmIdentifier) error {
	switch kdf.Algorithm.String() {
	case oidPBKDF2: // RFC 8018, appendix A.2
		var p struct {
			Salt       []byte
			Iterations int
			KeyLength  int                      `asn1:"optional"`
			PRF        pkix.AlgorithmIdentifier `asn1:"optional"`
		}
		if !parse(kdf.Parameters.FullBytes, &p) || p.Iterations < 1 {
			return errDamaged
		}
		switch prf := p.PRF.Algorithm.String(); {
		case p.Iterations > maxIterations:
			return errCostly
		case prf != "" && prf != oidHMACSHA1 && prf != oidHMACSHA256:
			return unsupported("with PBKDF2 over a hash other than SHA-256 or SHA-1")
		case p.KeyLength != 0 && prf == oidHMACSHA256: // the library would overlook the hash, and use SHA-1
			return unsupported("with PBKDF2 and a stated key length")
		}
	case oidScrypt: // RFC 7914, section 7.1
		var p struct {
			Salt    []byte
			N, R, P int
		}
		if !parse(kdf.Parameters.FullBytes, &p) || min(p.N, p.R, p.P) < 1 {
			return errDamaged
		}
		if p.R > maxScryptR || p.P > maxScryptP || p.N > maxScryptMemory/128/p.R {
			return errCostly
		}
	default:
		return unsupported("with a key derivation other than PBKDF2 or scrypt")
	}
	return nil
}

func parse(der []byte, into any) bool {
	_, err := asn1.Unmarshal(der, into)
	return err == nil
}
