package programmsg

import (
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"encoding/binary"
	"fmt"
	"io"
	"strings"

	"github.com/go-jose/go-jose/v4"
	josecipher "github.com/go-jose/go-jose/v4/cipher"
	exactjson "github.com/go-jose/go-jose/v4/json"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/jws"
)

// ErrOtherKey means that none of the keys opens a message.
var ErrOtherKey = fault.New(fault.Denied, "other-key", "the message is damaged, or is encrypted to another key")

// Seal encrypts a JWS to a program's encryption key.
func Seal(signed string, to *ecdsa.PublicKey) (string, error) {
	encrypter, err := jose.NewEncrypter(jose.A256GCM, jose.Recipient{Algorithm: jose.ECDH_ES, Key: to},
		new(jose.EncrypterOptions).WithContentType("JWT"))
	if err != nil {
		return "", err
	}
	jwe, err := encrypter.Encrypt([]byte(signed))
	if err != nil {
		return "", err
	}
	return jwe.CompactSerialize()
}

// contentKey hands go-jose a key that was agreed elsewhere: its own ECDH needs the private key in memory.
type contentKey []byte

func (k contentKey) DecryptKey([]byte, jose.Header) ([]byte, error) { return k, nil }

// Open decrypts with the first key that fits. The caller limits the size.
func Open(sealed string, keys ...ecdh.KeyExchanger) (string, error) {
	ephemeral, err := ephemeralKey(sealed)
	if err != nil {
		return "", err
	}
	jwe, err := jose.ParseEncryptedCompact(sealed, []jose.KeyAlgorithm{jose.ECDH_ES}, []jose.ContentEncryption{jose.A256GCM})
	if err != nil {
		return "", malformed("the message is not a compact JWE under ECDH-ES and A256GCM")
	}
	for _, key := range keys {
		shared, err := key.ECDH(ephemeral)
		if err != nil {
			return "", fmt.Errorf("using the program's encryption key: %w", err)
		}
		// RFC 7518, section 4.6.2: each input but the last is preceded by its length.
		number := func(n uint32) []byte { return binary.BigEndian.AppendUint32(nil, n) }
		kdf := josecipher.NewConcatKDF(crypto.SHA256, shared, append(number(7), jose.A256GCM...), number(0), number(0), number(256), nil)
		content := make(contentKey, 32)
		if _, err := io.ReadFull(kdf, content); err != nil {
			return "", err
		}
		if plain, err := jwe.Decrypt(content); err == nil {
			return string(plain), nil
		}
	}
	return "", ErrOtherKey
}

func ephemeralKey(sealed string) (*ecdh.PublicKey, error) {
	first, rest, _ := strings.Cut(sealed, ".")
	var header map[string]exactjson.RawMessage
	// RFC 7516, section 5.2, step 10: direct key agreement has an empty encrypted key.
	if !jws.Decode(first, &header) || !strings.HasPrefix(rest, ".") {
		return nil, malformed("the message is not a compact JWE with direct key agreement")
	}
	for _, name := range []string{"zip", "crit", "apu", "apv"} {
		if _, ok := header[name]; ok {
			return nil, malformed("the JWE header may not have %s", name)
		}
	}
	var epk jose.JSONWebKey
	if epk.UnmarshalJSON(header["epk"]) == nil {
		if pub, ok := epk.Key.(*ecdsa.PublicKey); ok {
			if key, err := pub.ECDH(); err == nil && key.Curve() == ecdh.P256() {
				return key, nil
			}
		}
	}
	return nil, malformed("epk is not a public key on P-256")
}
