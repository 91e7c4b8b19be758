package keycrypt

import (
	"crypto"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/youmark/pkcs8"

	"github.com/epassca/epassca/internal/pki/pkifile"
)

func TestWhatOpenSSLWritesOpensOrIsRefusedUnasked(t *testing.T) {
	dir := t.TempDir()
	openssl := func(args string) {
		cmd := exec.Command("openssl", strings.Fields(args)...)
		cmd.Dir = dir
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("openssl %s: %v\n%s", args, err, out)
		}
	}
	openssl("genpkey -algorithm ec -pkeyopt ec_paramgen_curve:P-256 -out plain")
	plain, err := pkifile.ReadPrivateKey(filepath.Join(dir, "plain"))
	if err != nil {
		t.Fatal(err)
	}
	for args, refusal := range map[string]string{
		"pkey -aes256":                       "",
		"pkey -des3":                         "",
		"pkcs8 -topk8 -scrypt":               "",
		"pkcs8 -topk8 -outform DER":          "",
		"pkcs8 -topk8 -v2prf hmacWithSHA1":   "",
		"pkcs8 -topk8 -v2prf hmacWithSHA512": "a hash other than",
		"pkcs8 -topk8 -v2 camellia-128-cbc":  "a cipher other than",
		"pkcs8 -topk8 -v1 PBE-SHA1-3DES":     "other than PBES2",
		"pkey -traditional -aes256":          "traditional format",
	} {
		openssl(args + " -in plain -out sealed -passout pass:sésame")
		asked := 0
		open := func(passphrase string) (crypto.Signer, error) {
			return pkifile.ReadProtectedKey(filepath.Join(dir, "sealed"), func(der []byte) (any, error) {
				return Decrypt(der, func() (string, error) { asked++; return passphrase, nil })
			})
		}
		key, err := open("sésame")
		if refusal != "" {
			if err == nil || !strings.Contains(err.Error(), refusal) || asked != 0 {
				t.Errorf("%s: asked %d times, %v", args, asked, err)
			}
			continue
		}
		if err != nil || !key.(interface{ Equal(crypto.PrivateKey) bool }).Equal(plain) {
			t.Errorf("%s: %v", args, err)
		}
		if _, err := open("sesame"); err == nil || !strings.Contains(err.Error(), "passphrase is wrong") || asked != 2 {
			t.Errorf("%s with a wrong passphrase: asked %d times, %v", args, asked, err)
		}
	}
}

func TestCostlyAndDamagedParametersAreRefusedUnasked(t *testing.T) {
	encode := func(v any) asn1.RawValue {
		der, err := asn1.Marshal(v)
		if err != nil {
			t.Fatal(err)
		}
		return asn1.RawValue{FullBytes: der}
	}
	salt, sha256 := []byte("saltsalt"), pkix.AlgorithmIdentifier{Algorithm: asn1.ObjectIdentifier{1, 2, 840, 113549, 2, 9}}
	pbkdf2 := func(p ...any) []any { return []any{pkcs8.PBKDF2Opts{}.OID(), append([]any{salt}, p...)} }
	scrypt := func(n, r, p int) []any { return []any{pkcs8.ScryptOpts{}.OID(), []any{salt, n, r, p}} }
	for name, c := range map[string]struct {
		kdf      []any
		iv, data int
		want     string
	}{
		"most iterations": {pbkdf2(10_000_000), 16, 32, "asked"},
		"more iterations": {pbkdf2(10_000_001), 16, 32, "above the limit"},
		"no iterations":   {pbkdf2(0), 16, 32, "damaged"},
		"key length":      {pbkdf2(1, 32, sha256), 16, 32, "stated key length"},
		"most scrypt":     {scrypt(1<<18, 8, 16), 16, 32, "asked"},
		"more memory":     {scrypt(1<<19, 8, 1), 16, 32, "above the limit"},
		"wide blocks":     {scrypt(2, 33, 1), 16, 32, "above the limit"},
		"many passes":     {scrypt(2, 8, 17), 16, 32, "above the limit"},
		"empty blocks":    {scrypt(2, 0, 1), 16, 32, "damaged"},
		"another KDF":     {[]any{sha256.Algorithm}, 16, 32, "key derivation other than"},
		"short IV":        {pbkdf2(1), 8, 32, "damaged"},
		"part of a block": {pbkdf2(1), 16, 33, "damaged"},
	} {
		scheme := []any{asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 5, 13}, []any{c.kdf, []any{pkcs8.AES256CBC.OID(), make([]byte, c.iv)}}}
		_, err := Decrypt(encode([]any{scheme, make([]byte, c.data)}).FullBytes, func() (string, error) { return "", errors.New("asked") })
		if !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
