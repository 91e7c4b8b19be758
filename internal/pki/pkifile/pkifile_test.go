package pkifile

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/testkit/e2e"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func samples() (cert, req, crl, key []byte) {
	k := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "a"}, KeyUsage: x509.KeyUsageCRLSign, SubjectKeyId: []byte{1}}
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: time.Now(), NextUpdate: time.Now().Add(time.Hour)}
	return must(x509.CreateCertificate(rand.Reader, template, template, k.Public(), k)),
		must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{Subject: template.Subject}, k)),
		must(x509.CreateRevocationList(rand.Reader, list, template, k)),
		must(x509.MarshalPKCS8PrivateKey(k))
}

func wide(order unicode.Endianness, bom unicode.BOMPolicy, s string) string {
	return must(unicode.UTF16(order, bom).NewEncoder().String(s))
}

func wrappings(label string, der []byte) map[string]string {
	clean := string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	return map[string]string{
		"DER":            string(der),
		"DER, line end":  string(der) + "\r\n",
		"PEM":            clean,
		"base64":         base64.StdEncoding.EncodeToString(der),
		"unpadded":       base64.RawStdEncoding.EncodeToString(der) + "\n",
		"other label":    strings.ReplaceAll(clean, label, "NEW "+label),
		"CR":             strings.ReplaceAll(clean, "\n", "\r"),
		"BOM":            byteOrderMark + crlf,
		"PowerShell":     wide(unicode.LittleEndian, unicode.UseBOM, crlf),
		"UTF-16, no BOM": wide(unicode.BigEndian, unicode.IgnoreBOM, clean),
		"UTF-16 base64":  wide(unicode.LittleEndian, unicode.UseBOM, base64.StdEncoding.EncodeToString(der)),
		"in a letter":    "0 errors - voil\xe0\n-----Original Message-----\n" + clean + "-- \nBye",
		"indented":       "\t" + strings.ReplaceAll(clean, "\n", " \n\u00a0 "),
		"quoted":         "> " + strings.ReplaceAll(clean, "\n", "\n> > "),
		"folded":         strings.ReplaceAll(clean, " ", "\n"),
		"one line":       strings.ReplaceAll(clean, "\n", ""),
		"JSON":           fmt.Sprintf(`{"pem": %q}`, crlf),
		"long dashes":    strings.ReplaceAll(clean, "-----", "—–"),
	}
}

func TestEveryWrappingGivesTheSameObject(t *testing.T) {
	cert, req, crl, key := samples()
	for _, c := range []struct {
		label string
		der   []byte
		parse func([]byte) []byte
	}{
		{"CERTIFICATE", cert, func(b []byte) []byte { return must(ParseCertificate(b)).Raw }},
		{"CERTIFICATE REQUEST", req, func(b []byte) []byte { return must(ParseRequest(b)).Raw }},
		{"X509 CRL", crl, func(b []byte) []byte { return must(ParseCRLs(b))[0] }},
		{"PRIVATE KEY", key, func(b []byte) []byte { return must(x509.MarshalPKCS8PrivateKey(must(ParsePrivateKey(b)))) }},
	} {
		for name, data := range wrappings(c.label, c.der) {
			t.Run(c.label+"/"+name, func(t *testing.T) {
				if !bytes.Equal(c.parse([]byte(data)), c.der) {
					t.Error("a different object was read")
				}
			})
		}
	}
}

func TestFilesMadeByOpenSSL(t *testing.T) {
	t.Chdir(t.TempDir())
	cert, _, crl, _ := samples()
	other, _, _, _ := samples()
	write(t, "ours.p7c", must(CertsOnly(cert, other, cert)))
	write(t, "crl.der", crl)
	for _, args := range []string{
		"ecparam -name prime256v1 -genkey -out key",
		"genrsa -traditional -out rsa 1024",
		"req -x509 -key key -subj /CN=x -out cert",
		"x509 -in cert -addtrust serverAuth -out trusted",
		"pkcs7 -inform DER -in ours.p7c -print_certs -out ours.pem",
		"crl2pkcs7 -inform DER -in crl.der -certfile ours.pem -out bundle",
		"cms -sign -stream -nodetach -in cert -signer cert -inkey key -outform DER -out ber",
		"pkcs12 -export -in cert -inkey key -passout pass:x -out p12",
		"pkey -in key -aes128 -passout pass:x -out encrypted",
		"ec -in key -aes128 -passout pass:x -out legacy",
		"ec -in key -outform DER -out key.der",
		"pkey -in key -pubout -out public",
	} {
		if out, err := exec.Command("openssl", strings.Fields(args)...).CombinedOutput(); err != nil {
			t.Fatalf("openssl %s: %v\n%s", args, err, out)
		}
	}
	for file, want := range map[string]int{"ours.p7c": 2, "ours.pem": 2, "bundle": 2, "ber": 1, "trusted": 1} {
		if certs, err := ReadCertificates(file); len(certs) != want {
			t.Errorf("%s: %d certificates, %v", file, len(certs), err)
		}
	}
	if !bytes.Equal(must(ReadCRLs("bundle"))[0], crl) {
		t.Error("the bundle's CRL changed")
	}
	for _, file := range []string{"key", "key.der", "rsa"} {
		if _, err := ReadPrivateKey(file); err != nil {
			t.Error(err)
		}
		if _, err := ReadText(file, 1<<20); fault.Code(err) != "wrong-file-kind" {
			t.Errorf("%s as text: %v", file, err)
		}
	}
	for file, want := range map[string]kind{
		"key": kindPrivateKey, "key.der": kindPrivateKey, "rsa": kindPrivateKey, "p12": kindPKCS12, "crl.der": kindCRL,
		"encrypted": kindEncryptedKey, "legacy": kindEncryptedKey, "public": kindPublicKey, "cert": kindCertificate,
	} {
		_, err := ReadRequest(file)
		if fault.Code(err) != "wrong-file-kind" || err.Error() != fmt.Sprintf("%s: the file holds %s, not a certificate request", file, want) {
			t.Errorf("%s: %v", file, err)
		}
	}
}

func write(t *testing.T, path string, data []byte) string {
	t.Helper()
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestDamagedFilesAreRefused(t *testing.T) {
	cert, _, _, _ := samples()
	other, _, _, _ := samples()
	text := string(CertificatePEM(cert))
	lines := strings.SplitAfter(text, "\n")
	for want, data := range map[string]string{
		"is empty":               byteOrderMark + "\r\n",
		"block 2 has no END":     text + text[:100],
		"no BEGIN":               text[40:] + text,
		"not valid base64":       text[:50] + "*" + text[50:],
		"block 1 is damaged":     strings.Join(slices.Delete(lines, 2, 3), ""),
		"ends too early":         string(cert[:100]),
		"nests deeper":           strings.Repeat("\x30\x80", 100000),
		"more than 4096":         strings.Repeat(text, MaxObjects+1),
		"limit of 8 MiB":         strings.Repeat(" ", MaxCertificatesSize+1),
		"2 certificates":         string(cert) + string(other),
		"something unreadable":   string(cert) + "\x30\x00",
		"a web page":             "<!DOCTYPE html><p>404",
		"an empty PKCS#7 bundle": string(must(CertsOnly())),
		"not a certificate in":   "hello",
	} {
		if _, err := ParseCertificate([]byte(data)); fault.As(err) == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestCrossCertificatePair(t *testing.T) {
	forward, _, _, _ := samples()
	reverse, _, _, _ := samples()
	pair := must(asn1.Marshal([]asn1.RawValue{
		{Class: asn1.ClassContextSpecific, Tag: 0, IsCompound: true, Bytes: forward},
		{Class: asn1.ClassContextSpecific, Tag: 1, IsCompound: true, Bytes: reverse},
	}))
	if got, err := ParseCertificatesDER(pair); !slices.EqualFunc(got, [][]byte{forward, reverse}, bytes.Equal) {
		t.Errorf("%d certificates, %v", len(got), err)
	}
}

func TestText(t *testing.T) {
	const want = "name = é😀\nb\n"
	for _, data := range []string{
		want, byteOrderMark + "name = é😀\r\n" + byteOrderMark + "b\r",
		wide(unicode.LittleEndian, unicode.IgnoreBOM, want), wide(unicode.BigEndian, unicode.UseBOM, want),
	} {
		if got, err := Text([]byte(data)); got != want {
			t.Errorf("%q: got %q, %v", data, got, err)
		}
	}
	for _, data := range []string{"a\r\n\xe9\n", "a long line\nb\x00", "\xff\xfea\x00\n\x00\x00\xd8"} {
		if _, err := Text([]byte(data)); err == nil || !strings.Contains(err.Error(), "line 2 ") {
			t.Errorf("%q: %v", data, err)
		}
	}
}

func TestReadSecret(t *testing.T) {
	path := filepath.Join(t.TempDir(), "pin")
	if got, err := ReadSecret(write(t, path, []byte(wide(unicode.LittleEndian, unicode.UseBOM, "se cret \r\n\r\n")))); got != "se cret" {
		t.Errorf("got %q, %v", got, err)
	}
	for _, data := range []string{"\n", "hunter\ntwo", "hunter\xe9", strings.Repeat("hunter", 1000)} {
		if _, err := ReadSecret(write(t, path, []byte(data))); err == nil || strings.Contains(err.Error(), "hunter") {
			t.Errorf("%.20q: %v", data, err)
		}
	}
}

func TestRead(t *testing.T) {
	dir := t.TempDir()
	if _, err := Read(dir, 10); err == nil || !strings.Contains(err.Error(), "is a directory") {
		t.Error(err)
	}
	if _, err := ReadCertificate(filepath.Join(dir, "absent")); !errors.Is(err, fs.ErrNotExist) {
		t.Error(err)
	}
	for limit, code := range map[int64]string{4: "file-too-large", 5: ""} {
		r, w, err := os.Pipe()
		if err != nil {
			t.Fatal(err)
		}
		must(w.WriteString("12345"))
		_ = w.Close()
		data, err := Read(fmt.Sprintf("/dev/fd/%d", r.Fd()), limit)
		if fault.Code(err) != code || (err == nil && string(data) != "12345") {
			t.Errorf("limit %d: %q, %v", limit, data, err)
		}
		_ = r.Close()
	}
}

func TestPublicSamples(t *testing.T) {
	data := e2e.SharedData(t, "")
	for _, file := range must(os.ReadDir(data + "/csr")) {
		if _, err := ReadRequest(data + "/csr/" + file.Name()); err != nil {
			t.Error(err)
		}
	}
	for _, file := range must(os.ReadDir(data + "/fpki")) {
		certs, err := ReadCertificates(data + "/fpki/" + file.Name())
		if err != nil || strings.HasSuffix(file.Name(), ".p7b") != (len(certs) > 1) {
			t.Errorf("%s: %d certificates, %v", file.Name(), len(certs), err)
		}
	}
}

func FuzzScan(f *testing.F) {
	cert, req, crl, key := samples()
	for _, data := range wrappings("CERTIFICATE", cert) {
		f.Add([]byte(data))
	}
	for _, data := range [][]byte{req, crl, key, must(CertsOnly(cert))} {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := Text(data); err == nil && strings.ContainsAny(s, "\r\x00") {
			t.Fatalf("Text left %q", s)
		}
		ders, err := ParseCertificatesDER(data)
		if err != nil {
			if fault.As(err) == nil {
				t.Fatalf("%v is not a fault", err)
			}
			return
		}
		if again, err := ParseCertificatesDER(CertificatePEM(ders...)); !slices.EqualFunc(again, ders, bytes.Equal) {
			t.Fatalf("the certificates do not survive PEM: %v", err)
		}
	})
}
