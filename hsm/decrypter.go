package hsm

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	_ "crypto/sha1" // for OAEP, which does not rest on resistance to collisions
	"errors"
	"fmt"
	"io"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

// oaepHashes holds the hash mechanism and the mask generation function that go with a hash.
var oaepHashes = map[crypto.Hash][2]uint{
	crypto.SHA1:   {pkcs11.CKM_SHA_1, pkcs11.CKG_MGF1_SHA1},
	crypto.SHA256: {pkcs11.CKM_SHA256, pkcs11.CKG_MGF1_SHA256},
}

// errCiphertext gives no reason, which would help in Manger's attack (RFC 8017 §7.1.2, note).
var errCiphertext = fault.New(fault.Invalid, "bad-ciphertext", "the ciphertext does not decrypt with this key")

type decrypter struct {
	token  *Token
	key    *key
	public *rsa.PublicKey
	hash   crypto.Hash
}

// Decrypter returns the one private key with that id for RSA-OAEP with an empty label, after a test
// decryption has proved it to be the other half of pub. The hash, SHA-256 or SHA-1, serves MGF1 too.
// Decrypt takes nil, or *rsa.OAEPOptions that say the same.
func (t *Token) Decrypter(id []byte, pub crypto.PublicKey, hash crypto.Hash) (crypto.Decrypter, error) {
	public, _ := pub.(*rsa.PublicKey)
	if _, ok := oaepHashes[hash]; !ok || !supportedRSA(public) {
		return nil, fault.New(fault.Invalid, "key-algorithm", "decryption needs an RSA key of 2048 to 4096 bits, and SHA-256 or SHA-1")
	}
	k := &key{id: bytes.Clone(id), usage: Decrypt, public: public}
	k.prove = func(s *session, object pkcs11.ObjectHandle) error {
		want := []byte(rand.Text())
		ciphertext, err := rsa.EncryptOAEP(hash.New(), rand.Reader, public, want, nil)
		if err != nil {
			return err
		}
		got, err := s.decrypt(object, hash, ciphertext)
		if errors.Is(err, errUndecryptable) || (err == nil && !bytes.Equal(got, want)) {
			return k.mismatch()
		}
		return err
	}
	adopted, err := t.adopt(k)
	if err != nil {
		return nil, err
	}
	return &decrypter{token: t, key: adopted, public: public, hash: hash}, nil
}

func (d *decrypter) Public() crypto.PublicKey { return d.public }

func (d *decrypter) Decrypt(_ io.Reader, ciphertext []byte, opts crypto.DecrypterOpts) ([]byte, error) {
	if o, _ := opts.(*rsa.OAEPOptions); opts != nil &&
		(o == nil || o.Hash != d.hash || (o.MGFHash != 0 && o.MGFHash != d.hash) || len(o.Label) > 0) {
		return nil, fault.New(fault.Invalid, "key-usage", "this key decrypts RSA-OAEP with %s and no label", d.hash)
	}
	if len(ciphertext) != d.public.Size() {
		return nil, errCiphertext
	}
	ciphertext = bytes.Clone(ciphertext)
	plaintext, _, err := call(d.token, d.token.timeout, func(s *session) ([]byte, error) {
		object, err := s.bind(d.key)
		if err != nil {
			return nil, err
		}
		plaintext, err := s.decrypt(object, d.hash, ciphertext)
		// A damaged record must not take a sound token out of service.
		if errors.Is(err, errUndecryptable) && d.key.prove(s, object) == nil {
			return nil, errCiphertext
		}
		return plaintext, err
	})
	return plaintext, err
}

var errUndecryptable = errors.New("it refused a ciphertext")

// decrypt takes any refusal by C_Decrypt for one of the padding: SoftHSM's code for that is the general error.
func (s *session) decrypt(object pkcs11.ObjectHandle, hash crypto.Hash, ciphertext []byte) ([]byte, error) {
	return twice(func() ([]byte, error) {
		if err := s.beginDecrypt(object, hash); err != nil {
			return nil, err
		}
		plaintext, err := s.ctx.Decrypt(s.handle, ciphertext)
		if !is(err, pkcs11.CKR_MECHANISM_INVALID, pkcs11.CKR_MECHANISM_PARAM_INVALID) && s.refused(err) {
			err = fmt.Errorf("%w: %w", errUndecryptable, err)
		}
		return plaintext, failed("C_Decrypt", err)
	})
}

func (s *session) beginDecrypt(object pkcs11.ObjectHandle, hash crypto.Hash) error {
	parameters := pkcs11.NewOAEPParams(oaepHashes[hash][0], oaepHashes[hash][1], pkcs11.CKZ_DATA_SPECIFIED, nil)
	return failed("C_DecryptInit", s.ctx.DecryptInit(s.handle, []*pkcs11.Mechanism{pkcs11.NewMechanism(pkcs11.CKM_RSA_PKCS_OAEP, parameters)}, object))
}
