package jws

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"
)

func withHeader(header string) string { return b64.EncodeToString([]byte(header)) + ".e30.AA" }

var good = withHeader(`{"alg":"ES256","typ":"t"}`)

var samples = map[string]error{
	good: nil,
	withHeader(`{"typ":"t","alg":"PS256","x5c":["AA=="]}`): nil,

	"":          ErrNotCompact,
	good + ".":  ErrNotCompact,
	good + "\n": ErrNotCompact,
	"=" + good:  ErrHeader,

	withHeader(`null`):                                   ErrHeader,
	withHeader(`{"typ":"t"}`):                            ErrHeader,
	withHeader(`{"alg":"ES256","typ":"other"}`):          ErrHeader,
	withHeader(`{"ALG":"ES256","typ":"t"}`):              ErrHeader,
	withHeader(`{"alg":"none","alg":"ES256","typ":"t"}`): ErrHeader,
	withHeader(`{"alg":"ES256","typ":"t","kid":"k"}`):    ErrHeader,
	withHeader(`{"alg":"ES256","typ":"t","x5c":[]}`):     ErrHeader,
	withHeader(`{"alg":"ES256","typ":"t","x5c":null}`):   ErrHeader,
}

func TestParse(t *testing.T) {
	for compact, want := range samples {
		if _, err := Parse(compact, "t"); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", compact, err, want)
		}
	}
}

func TestSign(t *testing.T) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	compact, err := Sign(Header{jose.ES256, "t", [][]byte{{1}}}, []byte("{}"), key)
	if m, parseErr := Parse(compact, "t"); err != nil || parseErr != nil || len(m.Chain) != 1 || m.Payload != "e30" {
		t.Errorf("%+v, %v, %v", m, err, parseErr)
	}
	if _, err := Sign(Header{Algorithm: jose.ES384}, nil, key); !errors.Is(err, ErrKey) {
		t.Errorf("a P-256 key under ES384: %v", err)
	}
}

// FuzzParse checks that what is accepted has no byte and no header member that the caller is not shown.
func FuzzParse(f *testing.F) {
	for compact := range samples {
		f.Add(compact)
	}
	f.Fuzz(func(t *testing.T, compact string) {
		m, err := Parse(compact, "t")
		if err != nil {
			return
		}
		first, payload, _ := strings.Cut(m.Signed, ".")
		var header map[string]any
		if m.Signed+"."+m.Signature != compact || payload != m.Payload || !Decode(first, &header) ||
			header["typ"] != "t" || header["alg"] != string(m.Algorithm) || len(header) != 2+min(1, len(m.Chain)) {
			t.Errorf("%q passed as %+v", compact, m)
		}
	})
}
