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
	"errors"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/jws"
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
	header := jws.Header{Algorithm: jose.ES256, Type: typ}
	switch pub := key.Public().(type) {
	case *rsa.PublicKey:
		header.Algorithm = jose.PS256
	case *ecdsa.PublicKey:
		if pub.Curve == elliptic.P384() {
			header.Algorithm = jose.ES384
		}
	}
	for _, cert := range chain {
		header.Chain = append(header.Chain, cert.Raw)
	}
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false) // escapes would count sixfold against the limits
	if err := encoder.Encode(payload); err != nil {
		return "", err
	}
	compact, err := jws.Sign(header, bytes.TrimSpace(body.Bytes()), key)
	if errors.Is(err, jws.ErrKey) {
		return "", fault.New(fault.Invalid, "key-type", "the key is neither P-256, P-384 nor RSA").WithCause(err)
	}
	return compact, err
}

// JWS is a well-formed message whose signature has not been checked.
type JWS struct {
	Compact string
	// Chain is x5c, the signer first.
	Chain []*x509.Certificate
}

// Parse reads a compact JWS of that type into payload. It has x5c if and only if certified is set.
func Parse(compact, typ string, certified bool, payload any) (JWS, error) {
	m, err := jws.Parse(compact, typ)
	switch {
	case errors.Is(err, jws.ErrNotCompact):
		return JWS{}, malformed("the message is not a compact JWS")
	case err != nil:
		return JWS{}, malformed("the message's header is not that of an %s", typ)
	case certified && (len(m.Chain) == 0 || len(m.Chain) > MaxChain):
		return JWS{}, malformed("x5c must hold 1 to %d certificates", MaxChain)
	case !certified && (len(m.Chain) > 0 || m.Algorithm != jose.ES256):
		return JWS{}, malformed("an %s is signed with ES256 and has no x5c", typ)
	case !jws.DecodeExactly(m.Payload, payload):
		return JWS{}, malformed("the payload does not have exactly the members of an %s", typ)
	}
	j := JWS{Compact: compact}
	for i, der := range m.Chain {
		cert, err := x509.ParseCertificate(der)
		if err != nil {
			return JWS{}, malformed("entry %d of x5c is not a certificate", i+1)
		}
		j.Chain = append(j.Chain, cert)
	}
	return j, nil
}

// Verify returns ErrBadSignature unless pub signed the message.
func (j JWS) Verify(pub crypto.PublicKey) error {
	// RFC 7518, section 3.3; the upper limit bounds the work that a stranger can ask for.
	if key, ok := pub.(*rsa.PublicKey); ok && (key.N.BitLen() < 2048 || key.N.BitLen() > 8192) {
		return malformed("an RSA key must have 2048 to 8192 bits")
	}
	parsed, err := jose.ParseSignedCompact(j.Compact, algorithms)
	if err == nil {
		_, err = parsed.Verify(pub)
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
	if !jws.Decode(first, &header) {
		return ""
	}
	return header.Type
}
