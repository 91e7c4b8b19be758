// Package envelope seals data in software so that only a key in the token opens it.
package envelope

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/epassca/epassca/internal/base/fault"
)

const version = 1

// Envelope is what only the token can open. Stored, it is a version byte, the key's name and the algorithm (each
// after a length byte), the label (after two length bytes), and the ciphertext.
type Envelope struct {
	Key, Algorithm string
	// Label can be read without the token, and cannot be changed without it.
	Label []byte
	// header is all that comes before the ciphertext.
	header, ciphertext []byte
}

// Parse reads an envelope, which goes on referring to data.
func Parse(data []byte) (Envelope, error) {
	input := cryptobyte.String(data)
	var found uint8
	var key, algorithm, label cryptobyte.String
	if input.ReadUint8(&found) && found > version {
		return Envelope{}, fmt.Errorf("a sealed record has format %d, which is newer than this epassca", found)
	}
	if found != version || !input.ReadUint8LengthPrefixed(&key) || !input.ReadUint8LengthPrefixed(&algorithm) ||
		!input.ReadUint16LengthPrefixed(&label) {
		return Envelope{}, errors.New("a sealed record is damaged")
	}
	return Envelope{
		Key: string(key), Algorithm: string(algorithm), Label: label, header: data[:len(data)-len(input)], ciphertext: input,
	}, nil
}

// binding ties a ciphertext to its header and to the place where it is stored, so that records cannot be swapped.
func binding(header, place []byte) []byte {
	return slices.Concat([]byte("epassca envelope\x00"), header, place)
}

// Seal returns an envelope that opens only for the same place.
func (k *Key) Seal(place, label, plaintext []byte) ([]byte, error) {
	b := cryptobyte.NewBuilder(make([]byte, 0, 160+len(label)+len(plaintext)))
	b.AddUint8(version)
	b.AddUint8LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes([]byte(k.Name)) })
	b.AddUint8LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes([]byte(k.Algorithm)) })
	b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(label) })
	header, err := b.Bytes()
	if err != nil {
		return nil, err
	}
	ciphertext, err := k.scheme.seal(binding(header, place), plaintext)
	return append(header, ciphertext...), err
}

// Open has the token open e. Its error is a fault only if the token is unavailable.
func (k *Key) Open(place []byte, e Envelope) ([]byte, error) {
	plaintext, err := k.scheme.open(binding(e.header, place), e.ciphertext)
	if f := fault.As(err); err != nil && (f == nil || f.Kind != fault.Unavailable) {
		// Whatever else the token said is for the log, not for the holder.
		return nil, errors.New("a sealed record does not open with " + k.Name + ": " + err.Error())
	}
	return plaintext, err
}
