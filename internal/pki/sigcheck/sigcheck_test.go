package sigcheck

import (
	"crypto/x509"
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

func TestSignaturesMadeByOpenSSL(t *testing.T) {
	t.Chdir(t.TempDir())
	openssl := func(args string) {
		if out, err := exec.Command("openssl", strings.Fields(args)...).CombinedOutput(); err != nil {
			t.Fatalf("openssl %s: %v\n%s", args, err, out)
		}
	}
	openssl("genrsa -out rsa 2048")
	openssl("genrsa -out short 1024")
	openssl("ecparam -name secp384r1 -genkey -out ec")
	openssl("genpkey -algorithm ed25519 -out ed")
	openssl("dsaparam -genkey -out dsa 1024")
	for args, refusal := range map[string]string{
		"rsa -sha224": "", "rsa -sha256": "", "rsa -sha384": "", "rsa -sha512": "",
		"ec -sha224": "", "ec -sha256": "", "ec -sha384": "", "ec -sha512": "", "ed": "",
		"rsa -sigopt rsa_padding_mode:pss":                            "",
		"rsa -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:20": "",
		"rsa -sigopt rsa_padding_mode:pss -sigopt rsa_mgf1_md:sha512": "RSA-PSS",
		"rsa -sha1": "SHA-1 is too weak", "ec -sha1": "SHA-1 is too weak", "short": "1024 bits is too weak",
		"rsa -md5": "MD5", "dsa": "DSA",
	} {
		openssl("req -x509 -subj /CN=x -outform DER -out cert -key " + args)
		der, _ := os.ReadFile("cert")
		cert, err := x509.ParseCertificate(der)
		in := cryptobyte.String(der)
		var s Signed
		if err != nil || !in.ReadASN1(&in, asn1.SEQUENCE) || !s.Read(&in) {
			t.Fatalf("%s: unreadable: %v", args, err)
		}
		key := cert.RawSubjectPublicKeyInfo
		err = s.Verify(key, false)
		if (err == nil) != (refusal == "") || (err != nil && !strings.Contains(err.Error(), refusal)) {
			t.Errorf("%s: got %v, want %q", args, err, refusal)
		}
		if passes := err == nil || errors.Is(err, ErrLegacy); (s.Verify(key, true) == nil) != passes {
			t.Errorf("%s: the legacy option is misapplied", args)
		} else if s.TBS[10]++; passes && !errors.Is(s.Verify(key, true), ErrMismatch) {
			t.Errorf("%s: a changed certificate passes", args)
		}
	}
}
