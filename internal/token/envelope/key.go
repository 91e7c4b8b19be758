package envelope

import (
	"crypto"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hpke"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
)

// Kind is what an operator chooses for a new key.
type Kind string

// The kinds.
const (
	HPKE    Kind = "hpke-p256"
	RSAOAEP Kind = "rsa-oaep"
)

// ParseKind returns the kind with that name.
func ParseKind(name string) (Kind, error) {
	if k := Kind(name); k == HPKE || k == RSAOAEP {
		return k, nil
	}
	return "", fault.New(fault.Invalid, "key-algorithm", "%.40q is not %s or %s", name, HPKE, RSAOAEP)
}

// The algorithms that an envelope can name.
const (
	// algorithmHPKE is RFC 9180's base mode with DHKEM(P-256, HKDF-SHA256), HKDF-SHA256 and AES-256-GCM.
	algorithmHPKE = "hpke-p256"
	// The others are a new AES-256-GCM key under RSAES-OAEP (RFC 8017, section 7.1), then a nonce and the ciphertext.
	algorithmOAEPSHA256 = "rsa-oaep-sha256"
	algorithmOAEPSHA1   = "rsa-oaep-sha1"
)

var oaepHashes = map[string]crypto.Hash{algorithmOAEPSHA256: crypto.SHA256, algorithmOAEPSHA1: crypto.SHA1}

// KeyRecord names a key in the token.
type KeyRecord struct {
	Name      string `json:"name"`
	Algorithm string `json:"algorithm"`
	ID        []byte `json:"id"`
	PublicKey []byte `json:"public_key"`
}

// Kind returns the choice that leads to such a key.
func (r KeyRecord) Kind() Kind {
	if r.Algorithm == algorithmHPKE {
		return HPKE
	}
	return RSAOAEP
}

// Key seals in software and opens in the token.
type Key struct {
	KeyRecord
	scheme scheme
}

type scheme interface {
	seal(binding, plaintext []byte) ([]byte, error)
	open(binding, ciphertext []byte) ([]byte, error)
}

// Generate has generate make a key pair in the token, and returns it with the best algorithm of the kind that the
// token allows. A key that proves useless is destroyed.
func Generate(token *hsm.Token, name string, kind Kind, generate func(hsm.Algorithm, hsm.Usage) ([]byte, crypto.PublicKey, error)) (*Key, error) {
	alg, usage := hsm.P256, hsm.Derive
	if kind == RSAOAEP {
		alg, usage = hsm.RSA3072, hsm.Decrypt
	}
	id, pub, err := generate(alg, usage)
	if err != nil {
		return nil, advise(kind, err)
	}
	key, err := Take(token, name, id, pub)
	if err != nil {
		return nil, errors.Join(advise(kind, err), token.DestroyKey(id))
	}
	return key, nil
}

// Take proves a key that is in the token, and returns it with the best algorithm that the token allows for it.
func Take(token *hsm.Token, name string, id []byte, pub crypto.PublicKey) (_ *Key, err error) {
	algorithms := []string{algorithmHPKE}
	if _, ok := pub.(*rsa.PublicKey); ok {
		algorithms = []string{algorithmOAEPSHA256, algorithmOAEPSHA1}
	}
	r := KeyRecord{Name: name, ID: id}
	if r.PublicKey, err = x509.MarshalPKIXPublicKey(pub); err != nil {
		return nil, err
	}
	for _, r.Algorithm = range algorithms {
		var key *Key
		if key, err = r.Find(token); err == nil {
			return key, nil
		} else if fault.Code(err) != codeRefused {
			break
		}
	}
	return nil, err
}

const codeRefused = "token-refused"

func advise(kind Kind, err error) error {
	if kind == RSAOAEP || fault.Code(err) != codeRefused {
		return err
	}
	return fault.New(fault.Invalid, codeRefused, "the token does not do ECDH, or does not let its result be read").WithCause(err).
		WithHint("choose %s: with --repository-algorithm for 'epassca init', or --algorithm for 'epassca repository rotate'", RSAOAEP)
}

// Find returns the key, once the token has proved that it holds the private half.
func (r KeyRecord) Find(token *hsm.Token) (*Key, error) {
	pub, err := x509.ParsePKIXPublicKey(r.PublicKey)
	key := &Key{KeyRecord: r}
	switch hash, isRSA := oaepHashes[r.Algorithm]; {
	case err != nil:
	case isRSA:
		s := oaepScheme{hash: hash}
		s.private, err = token.Decrypter(r.ID, pub, hash)
		key.scheme = s
	case r.Algorithm == algorithmHPKE:
		key.scheme, err = findHPKE(token, r.ID, pub)
	default:
		err = fmt.Errorf("it is for %.40q, which this epassca does not know", r.Algorithm)
	}
	if err != nil {
		return nil, fmt.Errorf("the key %s: %w", r.Name, err)
	}
	return key, nil
}

type hpkeScheme struct {
	public  hpke.PublicKey
	private hpke.PrivateKey
}

func findHPKE(token *hsm.Token, id []byte, pub crypto.PublicKey) (scheme, error) {
	exchanger, err := token.KeyExchanger(id, pub)
	if err != nil {
		return nil, err
	}
	private, err := hpke.NewDHKEMPrivateKey(exchanger)
	if err != nil {
		return nil, err
	}
	return hpkeScheme{private.PublicKey(), private}, nil
}

func (s hpkeScheme) seal(binding, plaintext []byte) ([]byte, error) {
	return hpke.Seal(s.public, hpke.HKDFSHA256(), hpke.AES256GCM(), binding, plaintext)
}

func (s hpkeScheme) open(binding, ciphertext []byte) ([]byte, error) {
	return hpke.Open(s.private, hpke.HKDFSHA256(), hpke.AES256GCM(), binding, ciphertext)
}

// oaepScheme gives the binding to GCM, because few tokens take an OAEP label.
type oaepScheme struct {
	private crypto.Decrypter
	hash    crypto.Hash
}

func (s oaepScheme) public() *rsa.PublicKey { return s.private.Public().(*rsa.PublicKey) }

func gcm(key []byte) (cipher.AEAD, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

func (s oaepScheme) seal(binding, plaintext []byte) ([]byte, error) {
	key := make([]byte, 32)
	rand.Read(key)
	wrapped, err := rsa.EncryptOAEP(s.hash.New(), rand.Reader, s.public(), key, nil)
	if err != nil {
		return nil, err
	}
	aead, err := gcm(key)
	if err != nil {
		return nil, err
	}
	return aead.Seal(wrapped, nil, plaintext, binding), nil
}

func (s oaepScheme) open(binding, ciphertext []byte) ([]byte, error) {
	n := min(len(ciphertext), s.public().Size())
	key, err := s.private.Decrypt(nil, ciphertext[:n], nil)
	if err != nil {
		return nil, err
	}
	aead, err := gcm(key)
	if err != nil {
		return nil, err
	}
	return aead.Open(nil, nil, ciphertext[n:], binding)
}
