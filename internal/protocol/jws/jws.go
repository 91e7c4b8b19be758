// Package jws reads and writes the compact JWS (RFC 7515, section 7.1) that tickets and programs' messages are.
// Its callers limit the size, choose the algorithms, check the signature, and word the refusals.
package jws

import (
	"crypto"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/cryptosigner"
	exactjson "github.com/go-jose/go-jose/v4/json"
)

// The failures that callers tell apart with errors.Is.
var (
	ErrNotCompact = errors.New("it is not a compact JWS")
	ErrHeader     = errors.New("its header is not that of its type")
	ErrKey        = errors.New("the key does not suit the algorithm")
)

// Header is all that a protected header may say.
type Header struct {
	Algorithm jose.SignatureAlgorithm `json:"alg"`
	Type      string                  `json:"typ"`
	Chain     [][]byte                `json:"x5c,omitempty"`
}

// Sign returns a compact JWS of payload.
func Sign(h Header, payload []byte, key crypto.Signer) (string, error) {
	options := new(jose.SignerOptions).WithType(jose.ContentType(h.Type))
	if len(h.Chain) > 0 {
		options.WithHeader("x5c", h.Chain)
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: h.Algorithm, Key: cryptosigner.Opaque(key)}, options)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrKey, err)
	}
	signed, err := signer.Sign(payload)
	if err != nil {
		return "", err
	}
	return signed.CompactSerialize()
}

// Message is a JWS of which only the header has been read. The strings are still in base64url.
type Message struct {
	Header
	Payload, Signature string
	// Signed is what the signature covers.
	Signed string
}

// Parse takes a compact JWS of that type apart. It fails with ErrNotCompact or ErrHeader.
func Parse(compact, typ string) (Message, error) {
	parts := strings.SplitN(compact, ".", 4)
	// Go's base64 skips line breaks, which would give one message many spellings.
	if len(parts) != 3 || strings.ContainsAny(compact, "\r\n") {
		return Message{}, ErrNotCompact
	}
	m := Message{Payload: parts[1], Signature: parts[2], Signed: compact[:len(parts[0])+1+len(parts[1])]}
	if !DecodeExactly(parts[0], &m.Header) || m.Type != typ {
		return Message{}, ErrHeader
	}
	return m, nil
}

var b64 = base64.RawURLEncoding.Strict()

// Decode reads one part of a JWS or JWE into v. Unlike encoding/json it refuses a repeated member, in which a
// sender could have said anything, and matches names in their exact case.
func Decode(part string, v any) bool {
	raw, err := b64.DecodeString(part)
	return err == nil && exactjson.Unmarshal(raw, v) == nil
}

// DecodeExactly reads one part into the struct v. It refuses members that are repeated, unknown, missing, null or
// spelled in another case: encoded again, v must give the same JSON.
func DecodeExactly(part string, v any) bool {
	raw, err := b64.DecodeString(part)
	var given, kept map[string]any
	if err != nil || exactjson.Unmarshal(raw, &given) != nil || json.Unmarshal(raw, v) != nil {
		return false
	}
	again, err := json.Marshal(v)
	return err == nil && json.Unmarshal(again, &kept) == nil && reflect.DeepEqual(given, kept)
}
