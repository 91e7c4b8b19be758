package epass

import (
	"crypto/ecdsa"
	"crypto/hpke"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/fault"
)

const (
	envelopeVersion = 1
	// algorithmHPKE is RFC 9180's base mode with DHKEM(P-256, HKDF-SHA256), HKDF-SHA256 and AES-256-GCM.
	algorithmHPKE = "hpke-p256"
)

// envelope is what only the token can open. Stored, it is a version byte, the key's name and the algorithm (each
// after a length byte), the label (after two length bytes), and the ciphertext.
type envelope struct {
	key, algorithm string
	// label can be read without the token, and cannot be changed without it.
	label []byte
	// header is all that comes before the ciphertext.
	header, ciphertext []byte
}

func parseEnvelope(data []byte) (envelope, error) {
	input := cryptobyte.String(data)
	var version uint8
	var key, algorithm, label cryptobyte.String
	if input.ReadUint8(&version) && version > envelopeVersion {
		return envelope{}, fmt.Errorf("a sealed record has format %d, which is newer than this epassca", version)
	}
	if version != envelopeVersion || !input.ReadUint8LengthPrefixed(&key) || !input.ReadUint8LengthPrefixed(&algorithm) ||
		!input.ReadUint16LengthPrefixed(&label) {
		return envelope{}, errors.New("a sealed record is damaged")
	}
	return envelope{
		key: string(key), algorithm: string(algorithm), label: label, header: data[:len(data)-len(input)], ciphertext: input,
	}, nil
}

// keyRecord names a repository key in the token.
type keyRecord struct {
	Name      string `json:"name"`
	Algorithm string `json:"algorithm"`
	ID        []byte `json:"id"`
	PublicKey []byte `json:"public_key"`
}

// repositoryKey seals in software and opens in the token.
type repositoryKey struct {
	keyRecord
	public  hpke.PublicKey
	private hpke.PrivateKey
}

func (r keyRecord) find(token *hsm.Token) (*repositoryKey, error) {
	parsed, _ := x509.ParsePKIXPublicKey(r.PublicKey) // nil on any error
	pub, ok := parsed.(*ecdsa.PublicKey)
	if r.Algorithm != algorithmHPKE || !ok {
		return nil, fmt.Errorf("the key %s is for %q, which this epassca does not know", r.Name, r.Algorithm)
	}
	exchanger, err := token.KeyExchanger(r.ID, pub)
	if err != nil {
		return nil, fmt.Errorf("the key %s: %w", r.Name, err)
	}
	private, err := hpke.NewDHKEMPrivateKey(exchanger)
	if err != nil {
		return nil, err
	}
	return &repositoryKey{keyRecord: r, public: private.PublicKey(), private: private}, nil
}

// binding ties a ciphertext to its header and to the place where it is stored, so that records cannot be swapped.
func binding(header, place []byte) []byte {
	return slices.Concat([]byte("epassca envelope\x00"), header, place)
}

func (k *repositoryKey) seal(place, label, plaintext []byte) ([]byte, error) {
	b := cryptobyte.NewBuilder(make([]byte, 0, 160+len(label)+len(plaintext)))
	b.AddUint8(envelopeVersion)
	b.AddUint8LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes([]byte(k.Name)) })
	b.AddUint8LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes([]byte(k.Algorithm)) })
	b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(label) })
	header, err := b.Bytes()
	if err != nil {
		return nil, err
	}
	ciphertext, err := hpke.Seal(k.public, hpke.HKDFSHA256(), hpke.AES256GCM(), binding(header, place), plaintext)
	return append(header, ciphertext...), err
}

func (k *repositoryKey) open(place []byte, e envelope) ([]byte, error) {
	plaintext, err := hpke.Open(k.private, hpke.HKDFSHA256(), hpke.AES256GCM(), binding(e.header, place), e.ciphertext)
	if f := fault.As(err); err != nil && (f == nil || f.Kind != fault.Unavailable) {
		// Whatever else the token said is for the log, not for the holder.
		return nil, errors.New("a sealed record does not open with " + k.Name + ": " + err.Error())
	}
	return plaintext, err
}
