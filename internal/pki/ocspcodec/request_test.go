package ocspcodec

import (
	"bytes"
	"crypto"
	"encoding/base64"
	"errors"
	"math/big"
	"net/url"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/cryptobyte/asn1"
	"pgregory.net/rapid"

	"github.com/epassca/epassca/internal/pki/der"
	"github.com/epassca/epassca/internal/testkit/e2e"
)

func element(tag asn1.Tag, parts ...string) string {
	var w der.Writer
	der.Put(&w, tag, strings.Join(parts, ""))
	return string(w)
}

func extension(oid string, critical bool, value string) string {
	flag := ""
	if critical {
		flag = "\x01\x01\xff"
	}
	return element(asn1.SEQUENCE, element(asn1.OBJECT_IDENTIFIER, oid), flag, element(asn1.OCTET_STRING, value))
}

func sampleID() CertID { return NewCertID(crypto.SHA1, newParty(nil, nil).cert, big.NewInt(0x80)) }

func TestParseRequest(t *testing.T) {
	id := sampleID()
	one := element(asn1.SEQUENCE, string(id.Raw))
	request := func(fields ...string) string { return element(asn1.SEQUENCE, element(asn1.SEQUENCE, fields...)) }
	with := func(exts ...string) string {
		return request(element(asn1.SEQUENCE, one), element(explicit2, element(asn1.SEQUENCE, exts...)))
	}
	nonce := func(n int) string {
		return extension(oidNonce, false, element(asn1.OCTET_STRING, strings.Repeat("n", n)))
	}
	for name, c := range map[string]struct {
		der  string
		want error
	}{
		"20":                {request(element(asn1.SEQUENCE, strings.Repeat(one, 20))), nil},
		"21":                {request(element(asn1.SEQUENCE, strings.Repeat(one, 21))), errCount},
		"none":              {request(element(asn1.SEQUENCE)), errCount},
		"v1 and a name":     {request("\xa0\x03\x02\x01\x00", "\xa1\x03\x82\x01a", element(asn1.SEQUENCE, one)), nil},
		"v2":                {request("\xa0\x03\x02\x01\x01", element(asn1.SEQUENCE, one)), errEncoding},
		"trailing byte":     {with() + "\x00", errEncoding},
		"nonce of 1":        {with(nonce(1)), nil},
		"nonce of 128":      {with(nonce(128)), nil},
		"nonce of 0":        {with(nonce(0)), errNonceSize},
		"nonce of 129":      {with(nonce(129)), errNonceSize},
		"bare nonce of 0":   {with(extension(oidNonce, false, "")), errNonceSize},
		"bare nonce of 129": {with(extension(oidNonce, false, strings.Repeat("n", 129))), errNonceSize},
		"two nonces":        {with(nonce(8), nonce(8)), errNonces},
		"unknown":           {with(extension("\x2a\x03", false, "")), nil},
		"unknown critical":  {with(extension("\x2a\x03", true, "")), errCritical},
		"basic not allowed": {with(extension(oidAcceptable, true, "\x30\x00")), errCritical},
		"too large":         {with(extension("\x2a\x03", false, strings.Repeat("x", MaxRequestSize))), errSize},
	} {
		req, err := ParseRequest([]byte(c.der))
		if !errors.Is(err, c.want) || (err == nil && !reflect.DeepEqual(req.CertIDs[0], id)) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	for algorithm, want := range map[string]crypto.Hash{"\x06\x05\x2b\x0e\x03\x02\x1a": crypto.SHA1, "\x06\x02\x2a\x03": 0} {
		raw := element(asn1.SEQUENCE, element(asn1.SEQUENCE, algorithm), string(id.Raw[13:]))
		if got := must(ParseRequest([]byte(request(element(asn1.SEQUENCE, element(asn1.SEQUENCE, raw)))))).CertIDs[0]; got.Hash != want || string(got.Raw) != raw {
			t.Errorf("%x: got %v", algorithm, got)
		}
	}
	bare := with(extension(oidNonce, false, "old client"))
	if req := must(ParseRequest([]byte(bare))); string(req.Nonce) != "old client" || string(req.Marshal()) != bare {
		t.Errorf("a bare nonce became %+v", req)
	}
}

func TestTheHotPathDoesNotAllocate(t *testing.T) {
	path := []byte(url.QueryEscape(base64.StdEncoding.EncodeToString(Request{CertIDs: []CertID{sampleID()}, Nonce: []byte("n")}.Marshal())))
	buf, ids := make([]byte, 0, 256), make([]CertID, 1)
	if n := testing.AllocsPerRun(10, func() { must(ParseRequestInto(ids, must(DecodeGET(buf, path)))) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestDecodeGET(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		der := append([]byte("0..\xff\xff\xff\xfb\xef\xbe"), rapid.SliceOf(rapid.Byte()).Draw(t, "der")...)
		std := base64.StdEncoding.EncodeToString(der)
		for _, path := range []string{
			std, "///" + std, "%2f" + url.QueryEscape(std), url.QueryEscape(url.QueryEscape(std)), std + "?x=1",
			strings.ReplaceAll(std, "+", " "), strings.ReplaceAll(std, "+", "%20"), std[:4] + "%0D%0A" + std[4:], std + "/",
			base64.URLEncoding.EncodeToString(der), base64.RawURLEncoding.EncodeToString(der),
		} {
			if got, err := DecodeGET([]byte("kept"), []byte(path)); err != nil || string(got) != "kept"+string(der) {
				t.Fatalf("%s: got %x, %v", path, got, err)
			}
		}
	})
	for _, path := range []string{"", "//", "favicon.ico", "MA%", "MA%2", "MA%zz", "MA==MA", strings.Repeat("M", 2*MaxRequestSize)} {
		if _, err := DecodeGET(nil, []byte(path)); err == nil {
			t.Errorf("%.20q was accepted", path)
		}
	}
}

func TestPublicRequests(t *testing.T) {
	dir := e2e.SharedData(t, "ocsp-requests") + "/"
	for _, file := range must(os.ReadDir(dir)) {
		req, err := ParseRequest(must(os.ReadFile(dir + file.Name())))
		text := openssl(t, "ocsp -req_text -reqin "+dir+file.Name())
		if err != nil || len(req.CertIDs) != strings.Count(text, "Certificate ID:") || (req.Nonce != nil) != strings.Contains(text, "Nonce") ||
			slices.ContainsFunc(req.CertIDs, func(id CertID) bool { return id.Hash == 0 || id.Hash.Size() != len(id.KeyHash) }) {
			t.Errorf("%s: %+v, %v", file.Name(), req, err)
		}
	}
}

func FuzzRequest(f *testing.F) {
	der := Request{CertIDs: []CertID{sampleID()}, Nonce: []byte("nonce")}.Marshal()
	f.Add(der)
	f.Add([]byte(url.QueryEscape(base64.StdEncoding.EncodeToString(der))))
	f.Fuzz(func(t *testing.T, data []byte) {
		if decoded, err := DecodeGET(nil, data); err == nil {
			data = decoded
		}
		req, err := ParseRequest(data)
		if err != nil {
			return
		}
		if again, err := ParseRequest(req.Marshal()); !reflect.DeepEqual(again, req) || !bytes.Contains(data, req.CertIDs[0].Raw) {
			t.Fatalf("%+v became %+v, %v", req, again, err)
		}
	})
}
