package dn

import (
	"bytes"
	"crypto/x509/pkix"
	stdasn1 "encoding/asn1"
	"strings"
	"testing"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/pki/der"
)

func parse(t testing.TB, s string) []byte {
	t.Helper()
	der, err := Parse(s)
	if err != nil {
		t.Fatalf("Parse(%q): %v", s, err)
	}
	return der
}

var readable = map[string]string{
	"/C=US/O=U.S. Government/CN=x":       "/C=US/O=U.S. Government/CN=x",
	" /c=us/ o = A, Inc. /CN=x/\r\n":     "/C=US/O=A, Inc./CN=x",
	`C = US, O = "A, Inc.", CN = a/b`:    `/C=US/O=A, Inc./CN=a\/b`,
	`C=CA,O=Qu\C3\A9bec\, Inc`:           "/C=CA/O=Québec, Inc",
	`/O=Qu\xC3\xA9bec/CN=C\+\+ \\ \#1\ `: `/O=Québec/CN=C\+\+ \\ #1\ `,
	"/DC=gov/DC=example/UID=7+CN=a":      "/DC=gov/DC=example/CN=a+UID=7",
	"/2.5.4.3=x/2.999.1=#020105":         "/CN=x/2.999.1=#020105",
	`/CN=a\, O=b`:                        `/CN=a\, O=b`,
	"/CN=a\u202eb":                       `/CN=a\xE2\x80\xAEb`,
	"CN=alone":                           "/CN=alone",
	"/":                                  "/",
}

func TestParseAndFormat(t *testing.T) {
	for in, want := range readable {
		der := parse(t, in)
		if got := Format(der); got != want {
			t.Errorf("%q printed as %q, want %q", in, got, want)
		}
		if !bytes.Equal(parse(t, want), der) {
			t.Errorf("%q does not round-trip", in)
		}
	}
	want, _ := stdasn1.Marshal(pkix.Name{Country: []string{"CA"}, Organization: []string{"Québec"}, CommonName: "x"}.ToRDNSequence())
	if got := parse(t, "/C=CA/O=Québec/CN=x"); !bytes.Equal(got, want) {
		t.Errorf("got %x, crypto/x509 encodes %x", got, want)
	}
}

func TestParseRefuses(t *testing.T) {
	for in, want := range map[string]string{
		"":                               "empty",
		"example":                        "TYPE=value",
		"CN=x,O=y,C=US":                  "ambiguous",
		"DC=example,DC=com":              "ambiguous",
		"C=US/O=x":                       "before the first",
		"/C=US, O=x":                     "both",
		"/C=USA":                         "two-letter",
		"/X=1":                           "not a known",
		"/CN=":                           "no value",
		"/CN=a+":                         "ends in +",
		`/CN=a\`:                         "lone",
		`/CN=a\x00`:                      "control",
		`/CN=\xff`:                       "UTF-8",
		"/CN=#1":                         "hexadecimal",
		"/CN=#020105":                    "not a string",
		"/DC=é":                          "ASCII",
		"/serialNumber=a_b":              "only letters",
		`O="x`:                           "unclosed",
		"/CN=" + strings.Repeat("é", 65): "limit is 64",
		strings.Repeat("/CN=a", 1000):    "longer than",
	} {
		if _, err := Parse(in); fault.Code(err) != "invalid-name" || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%.30q) = %v, want %q", in, err, want)
		}
	}
}

func TestMatching(t *testing.T) {
	pair := func(oid string, tag asn1.Tag, value string) []byte {
		return der.Sequence(der.Element(asn1.OBJECT_IDENTIFIER, []byte(mustOID(oid))), der.Element(tag, []byte(value)))
	}
	name := func(pairs ...[]byte) []byte { return der.Sequence(der.Element(asn1.SET, pairs...)) }
	want := parse(t, "/O=É a")
	for tag, value := range map[asn1.Tag]string{
		asn1.UTF8String: "  e\u0301\u00ad \t Ａ ",
		asn1.T61String:  "\xe9 A",
		tagBMP:          "\x00\xe9\x00 \x00a",
		tagUniversal:    "\x00\x00\x00\xe9\x00\x00\x00 \x00\x00\x00a",
	} {
		if !Equal(want, name(pair("2.5.4.10", tag, value))) {
			t.Errorf("tag %d does not match", tag)
		}
	}
	o, cn := pair("2.5.4.10", asn1.UTF8String, "a"), pair("2.5.4.3", asn1.UTF8String, "b")
	if !Equal(name(o, cn), name(cn, o)) || Equal(name(o, cn), parse(t, "/O=a/CN=b")) || HasPrefix(name(cn, o), name(cn)) {
		t.Error("multi-valued RDNs are not compared as sets")
	}
	for _, c := range []struct {
		name, base string
		want       bool
	}{
		{"/C=US/O=Gov/CN=x", "/C=US/O=GOV", true},
		{"/C=US/O=Gov", "/C=US/O=Gov", true},
		{"/C=US", "/", true},
		{"/C=US/O=Government", "/C=US/O=Gov", false},
		{"/C=US/OU=Gov", "/C=US/O=Gov", false},
		{"/C=US", "/C=US/O=Gov", false},
		{"/O=a b", "/O=ab", false},
	} {
		if HasPrefix(parse(t, c.name), parse(t, c.base)) != c.want {
			t.Errorf("HasPrefix(%s, %s) != %v", c.name, c.base, c.want)
		}
	}
	if Equal(nil, nil) || HasPrefix(want, nil) {
		t.Error("a malformed name matched")
	}
}

func TestAppendCN(t *testing.T) {
	for n := 1; n <= 64; n++ {
		base, cn := "/C=US"+strings.Repeat("/OU=unit", n/2), strings.Repeat("é", n)
		if got := AppendCN(parse(t, base), cn); !bytes.Equal(got, parse(t, base+"/CN="+cn)) || Values(got, "CN")[0] != cn {
			t.Fatalf("%d: got %x", n, got)
		}
	}
	if !bytes.Equal(AppendCN(nil, "x"), parse(t, "/CN=x")) || AppendCN([]byte{1}, "x") != nil {
		t.Error("an empty or malformed base is mishandled")
	}
}

func FuzzParse(f *testing.F) {
	for in := range readable {
		f.Add(in)
		f.Add(string(parse(f, in)))
	}
	f.Fuzz(func(t *testing.T, s string) {
		if Equal([]byte(s), []byte(s)) != (Format([]byte(s)) != "(malformed name)") {
			t.Fatal("Equal and Format disagree on what is well formed")
		}
		der, err := Parse(s)
		if err != nil {
			return
		}
		if text := Format(der); len(text) <= MaxLength && !Equal(parse(t, text), der) {
			t.Fatalf("%q does not round-trip through %q", s, text)
		}
	})
}
