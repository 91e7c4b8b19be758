// Package ceremony is the files that travel between the appliance and an offline root, and the signing of them on a
// machine with no daemon.
package ceremony

import (
	"bytes"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/pki/signing"
)

const (
	version = 1
	// MaxSize is the limit on a ceremony's file.
	MaxSize  = 2 << 20
	maxItems = 64
)

// header says what a file is.
type header struct {
	Kind    string `json:"epassca_ceremony"`
	Version int    `json:"version"`
}

// Request is what an offline root is asked to sign.
type Request struct {
	ID      string    `json:"id"`
	Purpose string    `json:"purpose"`
	Created time.Time `json:"created"`
	Items   []Item    `json:"items"`
}

// Item is a certificate, CRL or PKCS#10 request, complete but for its signature.
type Item struct {
	TBS []byte `json:"tbs"`
	Key Key    `json:"key"`
}

// Key is a key in the root's token.
type Key struct {
	ID []byte `json:"id"`
	// Public is a SubjectPublicKeyInfo.
	Public []byte `json:"public"`
	// Attributes names what a new key can do beyond signing: usages that its token forces, or being wrapped.
	Attributes string `json:"attributes,omitempty"`
	// History is set for a key that was in its token already. It is what the token said of it.
	History string `json:"history,omitempty"`
}

// Result holds a signature for each item of a request.
type Result struct {
	ID         string   `json:"id"`
	Signatures [][]byte `json:"signatures"`
}

// File is any of the three kinds of file.
type File interface {
	Request | Result | Key
	kind() string
}

func (Request) kind() string { return "request" }
func (Result) kind() string  { return "result" }
func (Key) kind() string     { return "key" }

type envelope[T File] struct {
	header
	Content T `json:"content"`
}

// Encode returns a file's text.
func Encode[T File](content T) []byte {
	text, err := json.MarshalIndent(envelope[T]{header{content.kind(), version}, content}, "", "  ")
	if err != nil {
		panic(err) // these types always encode
	}
	return append(text, '\n')
}

// Read reads a file of the kind T.
func Read[T File](path string) (content T, err error) {
	text, err := pkifile.ReadText(path, MaxSize)
	if err != nil {
		return content, err
	}
	if content, err = Decode[T]([]byte(text)); err != nil {
		return content, fmt.Errorf("%s: %w", path, err)
	}
	return content, nil
}

// Decode reads a file's text.
func Decode[T File](text []byte) (content T, err error) {
	var e envelope[T]
	if err := json.Unmarshal(text, &e.header); err != nil || e.Kind == "" {
		return content, fault.New(fault.Invalid, "wrong-file-kind", "this is not a ceremony's %s, or it is cut short", content.kind())
	} else if e.Kind != content.kind() {
		return content, fault.New(fault.Invalid, "wrong-file-kind", "this is a ceremony's %.20s, not its %s", e.Kind, content.kind())
	} else if e.Version != version {
		return content, fault.New(fault.Invalid, "format-too-new", "the file has format %d, and this epassca reads format %d", e.Version, version)
	}
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.DisallowUnknownFields()
	if err := dec.Decode(&e); err != nil {
		return content, fault.New(fault.Invalid, "bad-ceremony", "the file is damaged: %.200s", err)
	}
	return e.Content, nil
}

// Fingerprint lets people compare the request that was made with the one that is being signed.
func (r Request) Fingerprint() string { return audit.Digest(Encode(r)) }

// GenerateKey makes the key of a next root in the root's token.
func GenerateKey(token *hsm.Token, alg hsm.Algorithm) (k Key, err error) {
	k.ID = make([]byte, 16)
	rand.Read(k.ID)
	pub, err := token.GenerateKey(k.ID, "epassca root", alg, hsm.Sign)
	if err != nil {
		return k, err
	}
	k.Public, err = x509.MarshalPKIXPublicKey(pub)
	return k, err
}

// Sign signs every item, or none if any cannot be described or has no key in the token.
func Sign(token *hsm.Token, r Request) (Result, error) {
	if _, err := Describe(r); err != nil {
		return Result{}, err
	}
	result := Result{ID: r.ID}
	for _, item := range r.Items {
		pub, err := x509.ParsePKIXPublicKey(item.Key.Public)
		if err != nil {
			return Result{}, err
		}
		key, err := token.Signer(item.Key.ID, pub)
		if errors.Is(err, hsm.ErrKeyNotFound) {
			return Result{}, hsm.ErrKeyNotFound.WithHint("this request is for another root: check --token; roots in different tokens each need their own 'epassca ceremony request ROOT'")
		} else if err != nil {
			return Result{}, err
		}
		signature, err := signing.Signature(key, item.TBS)
		if err != nil {
			return Result{}, err
		}
		result.Signatures = append(result.Signatures, signature)
	}
	return result, nil
}

// Fingerprint is how Describe names the key.
func (k Key) Fingerprint() string { return audit.Digest(k.Public) }
