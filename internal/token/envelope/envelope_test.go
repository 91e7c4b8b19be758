package envelope

import (
	"bytes"
	"crypto"
	"errors"
	"strings"
	"testing"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func TestRSAServesATokenThatHidesECDH(t *testing.T) {
	c, shim := softhsmtest.NewFaultyToken(t)
	shim.HideSecrets()
	token, id := softhsmtest.OpenConfig(t, c), []byte("id")
	generate := func(alg hsm.Algorithm, usage hsm.Usage) ([]byte, crypto.PublicKey, error) {
		pub, err := token.GenerateKey(id, "k", alg, usage)
		return id, pub, err
	}
	if _, err := Generate(token, "k", HPKE, generate); err == nil || !strings.Contains(fault.As(err).Hint, "rsa-oaep") {
		t.Fatalf("got %v, with no hint towards RSA", err)
	}
	key, err := Generate(token, "k", RSAOAEP, generate) // the id is free only if the useless key was removed
	if err != nil {
		t.Fatal(err)
	}
	if listing := softhsmtest.Tool(t, c, "--list-objects", "--type", "privkey"); !strings.Contains(strings.Join(strings.Fields(listing), " "), "Usage: decrypt Access:") {
		t.Errorf("the key may do more than decrypt:\n%s", listing)
	}
	sealed, err := key.Seal([]byte("here"), []byte("label"), []byte("text"))
	if err != nil {
		t.Fatal(err)
	}
	open := func(place string, data []byte) ([]byte, error) {
		e, err := Parse(data)
		if err != nil {
			return nil, err
		}
		return key.Open([]byte(place), e)
	}
	for i := 0; i < len(sealed); i += 7 {
		changed := bytes.Clone(sealed)
		changed[i] ^= 0x81
		for _, data := range [][]byte{changed, sealed[:i]} {
			if _, err := open("here", data); err == nil || token.Ready() != nil {
				t.Fatalf("damage at %d: %v, and the token: %v", i, err, token.Ready())
			}
		}
	}
	if _, err := open("there", sealed); err == nil {
		t.Error("it opened in another place")
	}
	if text, err := open("here", sealed); string(text) != "text" || !bytes.Contains(sealed, []byte(key.Algorithm)) {
		t.Errorf("got %q, %v", text, err)
	}
	shim.FailKeys()
	if _, err := open("here", sealed); !errors.Is(err, hsm.ErrUnavailable) {
		t.Errorf("a failing token gave %v", err)
	}
}

func TestHPKEEnvelopeOpensOnlyInItsPlaceAndWithItsLabel(t *testing.T) {
	token, id := softhsmtest.Open(t), []byte("id")
	key, err := Generate(token, "k", HPKE, func(alg hsm.Algorithm, usage hsm.Usage) ([]byte, crypto.PublicKey, error) {
		pub, err := token.GenerateKey(id, "k", alg, usage)
		return id, pub, err
	})
	if err != nil {
		t.Fatal(err)
	}
	sealed, err := key.Seal([]byte("here"), []byte("label"), []byte("text"))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct{ place, label, want string }{{"here", "label", "text"}, {"there", "label", ""}, {"here", "other", ""}} {
		e, err := Parse(bytes.Replace(sealed, []byte("label"), []byte(c.label), 1))
		if err != nil {
			t.Fatal(err)
		}
		if text, err := key.Open([]byte(c.place), e); string(text) != c.want || (err == nil) != (c.want != "") {
			t.Errorf("%+v: got %q, %v", c, text, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("\x01\x01k\x01a\x00\x01lciphertext"))
	f.Add([]byte("\x02"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if e, err := Parse(data); err == nil && (data[0] != version || string(e.header)+string(e.ciphertext) != string(data)) {
			t.Errorf("%x was read as %+v", data, e)
		}
	})
}
