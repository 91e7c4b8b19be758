package programmsg

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"reflect"
	"strings"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/cryptosigner"
	exactjson "github.com/go-jose/go-jose/v4/json"

	"github.com/epassca/epassca/internal/base/fault"
)

// MaxChain is the limit on the certificates in x5c.
const MaxChain = 8

// ErrBadSignature means that a message was changed, or signed by another key.
var ErrBadSignature = fault.New(fault.Denied, "bad-signature", "the message's signature is wrong")

var (
	b64        = base64.RawURLEncoding.Strict()
	algorithms = []jose.SignatureAlgorithm{jose.ES256, jose.ES384, jose.PS256, jose.RS256}
)

// Sign returns payload as a compact JWS of that type, with x5c if there is a chain.
func Sign(typ string, payload any, key crypto.Signer, chain []*x509.Certificate) (string, error) {
	algorithm := jose.ES256
	switch pub := key.Public().(type) {
	case *rsa.PublicKey:
		algorithm = jose.PS256
	case *ecdsa.PublicKey:
		if pub.Curve == elliptic.P384() {
			algorithm = jose.ES384
		}
	}
	options := new(jose.SignerOptions).WithType(jose.ContentType(typ))
	if len(chain) > 0 {
		x5c := make([][]byte, len(chain))
		for i, cert := range chain {
			x5c[i] = cert.Raw
		}
		options.WithHeader("x5c", x5c)
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: algorithm, Key: cryptosigner.Opaque(key)}, options)
	if err != nil {
		return "", fault.New(fault.Invalid, "key-type", "the key is neither P-256, P-384 nor RSA").WithCause(err)
	}
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false) // escapes would count sixfold against the limits
	if err := encoder.Encode(payload); err != nil {
		return "", err
	}
	jws, err := signer.Sign(bytes.TrimSpace(body.Bytes()))
	if err != nil {
		return "", err
	}
	return jws.CompactSerialize()
}

// decodeExactly reads one part of a JWS into v. It refuses members that are repeated, unknown, missing, null or spelled
// in another case, by requiring that v says all that the JSON did and no more.
func decodeExactly(part string, v any) bool {
	raw, err := b64.DecodeString(part)
	var given, kept map[string]any
	if err != nil || exactjson.Unmarshal(raw, &given) != nil || json.Unmarshal(raw, v) != nil {
		return false
	}
	again, err := json.Marshal(v)
	return err == nil && json.Unmarshal(again, &kept) == nil && reflect.DeepEqual(given, kept)
}

// JWS is a well-formed message whose signature has not been checked.
type JWS struct {
	Compact string
	// Chain is x5c, the signer first.
	Chain []*x509.Certificate
}

// Parse reads a compact JWS of that type into payload. It has x5c if and only if certified is set.
func Parse(compact, typ string, certified bool, payload any) (JWS, error) {
	parts := strings.SplitN(compact, ".", 4)
	if len(parts) != 3 || strings.ContainsAny(compact, "\r\n") {
		return JWS{}, malformed("the message is not a compact JWS")
	}
	var header struct {
		Algorithm string   `json:"alg"`
		Type      string   `json:"typ"`
		Chain     [][]byte `json:"x5c,omitempty"`
	}
	switch {
	case !decodeExactly(parts[0], &header) || header.Type != typ:
		return JWS{}, malformed("the message's header is not that of an %s", typ)
	case certified && (len(header.Chain) == 0 || len(header.Chain) > MaxChain):
		return JWS{}, malformed("x5c must hold 1 to %d certificates", MaxChain)
	case !certified && (len(header.Chain) > 0 || header.Algorithm != string(jose.ES256)):
		return JWS{}, malformed("an %s is signed with ES256 and has no x5c", typ)
	case !decodeExactly(parts[1], payload):
		return JWS{}, malformed("the payload does not have exactly the members of an %s", typ)
	}
	jws := JWS{Compact: compact}
	for i, der := range header.Chain {
		cert, err := x509.ParseCertificate(der)
		if err != nil {
			return JWS{}, malformed("entry %d of x5c is not a certificate", i+1)
		}
		jws.Chain = append(jws.Chain, cert)
	}
	return jws, nil
}

// Verify returns ErrBadSignature unless pub signed the message.
func (j JWS) Verify(pub crypto.PublicKey) error {
	// RFC 7518, section 3.3; the upper limit bounds the work that a stranger can ask for.
	if key, ok := pub.(*rsa.PublicKey); ok && (key.N.BitLen() < 2048 || key.N.BitLen() > 8192) {
		return malformed("an RSA key must have 2048 to 8192 bits")
	}
	jws, err := jose.ParseSignedCompact(j.Compact, algorithms)
	if err == nil {
		_, err = jws.Verify(pub)
	}
	if err != nil {
		return ErrBadSignature
	}
	return nil
}

// TypeOf returns the type that a compact JWS claims, or "".
func TypeOf(compact string) string {
	first, _, _ := strings.Cut(compact, ".")
	var header struct {
		Type string `json:"typ"`
	}
	if raw, err := b64.DecodeString(first); err != nil || exactjson.Unmarshal(raw, &header) != nil {
		return ""
	}
	return header.Type
}
