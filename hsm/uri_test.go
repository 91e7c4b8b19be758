package hsm

import (
	"maps"
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/base/fault"
)

var goodURIs = []struct{ in, normal, pinFile string }{
	{"pkcs11:", "pkcs11:", ""},
	{" PKCS11:serial=01;Token=My CA;\r\n", "pkcs11:token=My%20CA;serial=01", ""},
	{"pkcs11:token=a+b%3b%C3%A9;model=", "pkcs11:token=a%2Bb%3B%C3%A9;model=", ""},
	{"pkcs11:slot-id=007;library-version=2", "pkcs11:slot-id=7;library-version=2.0", ""},
	{"pkcs11:?pin-source=/a%20b&module-path=/m.so", "pkcs11:?module-path=/m.so&pin-source=/a%20b", "/a b"},
	{"pkcs11:?pin-source=file:/p&module-name=m", "pkcs11:?module-name=m&pin-source=file:/p", "/p"},
	{"pkcs11:?pin-source=file:///p", "pkcs11:?pin-source=file:///p", "/p"},
	{"pkcs11:?pin-source=file://localhost/p", "pkcs11:?pin-source=file://localhost/p", "/p"},
	{"pkcs11:?pin-source=p", "pkcs11:?pin-source=p", "p"},
}

// badURIs maps a URI to a part of its error. No error may repeat 7319.
var badURIs = map[string]string{
	"7319":                                         "begin with pkcs11:",
	"pkcs11:token=a?pin-value=7319":                "pin-value",
	"pkcs11:token=a;PIN-Value=7319":                "pin-value",
	"pkcs11:token=a&pin-value=7319":                "pin-value",
	"pkcs11:token=a&pin%2dvalue=7319":              "pin-value",
	"pkcs11:token=a?pin%2dvalue=7319":              "name=value",
	"pkcs11:token=a?pin=7319":                      "unknown attribute pin",
	"pkcs11:token=a;7319":                          "name=value",
	"pkcs11:token=a;token=7319":                    "twice",
	"pkcs11:token=7319%2":                          "hex digits",
	"pkcs11:token=7319%00":                         "control character",
	"pkcs11:token=7319%ff":                         "UTF-8",
	"pkcs11:object=7319":                           "names an object",
	"pkcs11:slot-id=0x7319":                        "decimal",
	"pkcs11:library-version=7319":                  "MAJOR",
	"pkcs11:module-path=/7319":                     "after the question mark",
	"pkcs11:?token=7319":                           "before the question mark",
	"pkcs11:?module-path=7319.so":                  "absolute",
	"pkcs11:?module-name=../7319":                  "bare name",
	"pkcs11:?module-name=a&module-path=/b":         "both",
	"pkcs11:?pin-source=|/bin/7319":                "local file",
	"pkcs11:?pin-source=data:,7319":                "local file",
	"pkcs11:?pin-source=file://example/7319":       "local file",
	"pkcs11:?pin-source=":                          "local file",
	"pkcs11:token=" + strings.Repeat("7319", 1024): "longer than",
}

func TestParseURI(t *testing.T) {
	for _, c := range goodURIs {
		if u, err := ParseURI(c.in); err != nil || u.String() != c.normal || u.PINSource() != c.pinFile {
			t.Errorf("%q: got %s, PIN file %q, %v", c.in, u, u.PINSource(), err)
		}
	}
	for in, want := range badURIs {
		if _, err := ParseURI(in); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "7319") {
			t.Errorf("%.60q: got %v, want %q", in, err, want)
		}
	}
}

func FuzzParseURI(f *testing.F) {
	for _, c := range goodURIs {
		f.Add(c.in)
	}
	for in := range badURIs {
		f.Add(in)
	}
	f.Fuzz(func(t *testing.T, in string) {
		u, err := ParseURI(in)
		if err != nil {
			if fault.Code(err) != "token-uri" {
				t.Fatalf("got %v", err)
			}
			return
		}
		again, err := ParseURI(u.String())
		if err != nil || !maps.Equal(u.attrs, again.attrs) {
			t.Fatalf("%s came back as %s, %v", u, again, err)
		}
	})
}
