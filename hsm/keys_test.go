package hsm_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/hpke"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantCode(t testing.TB, err error, code string) {
	t.Helper()
	if fault.Code(err) != code {
		t.Fatalf("got %v (code %q), want code %q", err, fault.Code(err), code)
	}
}

func generate(t testing.TB, token *hsm.Token, id string, alg hsm.Algorithm, usage hsm.Usage) crypto.PublicKey {
	t.Helper()
	public, err := token.GenerateKey([]byte(id), id, alg, usage)
	check(t, err)
	return public
}

func newSigner(t testing.TB, token *hsm.Token, id string, alg hsm.Algorithm) crypto.Signer {
	t.Helper()
	signer, err := token.Signer([]byte(id), generate(t, token, id, alg, hsm.Sign))
	check(t, err)
	return signer
}

func newExchanger(t testing.TB, token *hsm.Token, id string, alg hsm.Algorithm) ecdh.KeyExchanger {
	t.Helper()
	exchanger, err := token.KeyExchanger([]byte(id), generate(t, token, id, alg, hsm.Derive))
	check(t, err)
	return exchanger
}

// sign returns the signer's error. A wrong signature, or one beside an error, fails the test.
func sign(t testing.TB, signer crypto.Signer) error {
	digest := make([]byte, 32)
	_, _ = rand.Read(digest)
	signature, err := signer.Sign(nil, digest, crypto.SHA256)
	valid := false
	switch public := signer.Public().(type) {
	case *ecdsa.PublicKey:
		valid = ecdsa.VerifyASN1(public, digest, signature)
	case *rsa.PublicKey:
		valid = rsa.VerifyPKCS1v15(public, crypto.SHA256, digest, signature) == nil
	}
	if (err == nil && !valid) || (err != nil && signature != nil) {
		t.Errorf("got signature %x (valid: %t) and error %v", signature, valid, err)
	}
	return err
}

// agree returns the exchanger's error. A wrong secret fails the test.
func agree(t testing.TB, exchanger ecdh.KeyExchanger) error {
	peer, err := exchanger.Curve().GenerateKey(rand.Reader)
	if err != nil {
		return err
	}
	got, err := exchanger.ECDH(peer.PublicKey())
	if want, _ := peer.ECDH(exchanger.PublicKey()); err == nil && !bytes.Equal(got, want) {
		t.Errorf("got secret %x, want %x", got, want)
	}
	return err
}

func TestEveryAlgorithmSignsCertificates(t *testing.T) {
	ec := []x509.SignatureAlgorithm{x509.ECDSAWithSHA256, x509.ECDSAWithSHA384, x509.ECDSAWithSHA512}
	pkcs1 := []x509.SignatureAlgorithm{x509.SHA256WithRSA, x509.SHA384WithRSA, x509.SHA512WithRSA}
	for alg, want := range map[hsm.Algorithm]struct {
		bits    int
		schemes []x509.SignatureAlgorithm
	}{hsm.P256: {256, ec}, hsm.P384: {384, ec}, hsm.RSA2048: {2048, pkcs1}, hsm.RSA3072: {3072, pkcs1}, hsm.RSA4096: {4096, pkcs1}} {
		t.Run(string(alg), func(t *testing.T) {
			t.Parallel()
			token := softhsmtest.Open(t)
			signer := newSigner(t, token, "k", alg)
			stored, err := token.PublicKey([]byte("k"))
			check(t, err)
			bits := 0
			if public, ok := stored.(*rsa.PublicKey); ok && public.Equal(signer.Public()) {
				bits = public.N.BitLen()
			} else if public, ok := stored.(*ecdsa.PublicKey); ok && public.Equal(signer.Public()) {
				bits = public.Params().BitSize
			}
			if bits != want.bits {
				t.Errorf("the stored key has %d bits, want %d", bits, want.bits)
			}
			for _, scheme := range want.schemes {
				template := &x509.Certificate{SignatureAlgorithm: scheme}
				der, err := x509.CreateCertificate(rand.Reader, template, template, stored, signer)
				check(t, err)
				cert, err := x509.ParseCertificate(der)
				check(t, err)
				check(t, cert.CheckSignature(scheme, cert.RawTBSCertificate, cert.Signature))
			}
		})
	}
}

func TestAttributesAsPKCS11ToolSeesThem(t *testing.T) {
	t.Parallel()
	c := softhsmtest.NewToken(t)
	token := softhsmtest.OpenConfig(t, c)
	generate(t, token, "ec", hsm.P384, hsm.Sign)
	generate(t, token, "rsa", hsm.RSA2048, hsm.Sign)
	generate(t, token, "dh", hsm.P256, hsm.Derive)
	listing := softhsmtest.Tool(t, c, "--list-objects", "--type", "privkey")
	for label, usage := range map[string]string{"ec": "sign", "rsa": "sign", "dh": "derive"} {
		want := `label: +` + label + `\n +ID: .*\n +Usage: +` + usage + `\n +Access: +sensitive, always sensitive, never extractable, local\n`
		if !regexp.MustCompile(want).MatchString(listing) {
			t.Errorf("no match for %s in\n%s", want, listing)
		}
	}
	change := exec.Command("pkcs11-tool", "--module", softhsmtest.Library(t), "--login", "--pin", c.PIN,
		"--type", "privkey", "--label", "ec", "--set-id", "01")
	change.Env = append(os.Environ(), "SOFTHSM2_CONF="+filepath.Join(c.SoftHSMDir, "softhsm2.conf"))
	if out, err := change.CombinedOutput(); err == nil || !strings.Contains(string(out), "C_SetAttributeValue") {
		t.Errorf("changing the key gave %v:\n%s", err, out)
	}
}

func TestHPKE(t *testing.T) {
	t.Parallel()
	token := softhsmtest.Open(t)
	for _, alg := range []hsm.Algorithm{hsm.P256, hsm.P384} {
		first := newExchanger(t, token, string(alg), alg)
		exchanger, err := token.KeyExchanger([]byte(alg), first.PublicKey())
		check(t, err)
		private, err := hpke.NewDHKEMPrivateKey(exchanger)
		check(t, err)
		sealed, err := hpke.Seal(private.PublicKey(), hpke.HKDFSHA256(), hpke.AES256GCM(), nil, []byte("wallet"))
		check(t, err)
		opened, err := hpke.Open(private, hpke.HKDFSHA256(), hpke.AES256GCM(), nil, sealed)
		if err != nil || string(opened) != "wallet" {
			t.Fatalf("opened %q, %v", opened, err)
		}

		sealed[5] ^= 1 // the sender's point is now off the curve
		if _, err := hpke.Open(private, hpke.HKDFSHA256(), hpke.AES256GCM(), nil, sealed); err == nil || errors.Is(err, hsm.ErrUnavailable) {
			t.Errorf("a bad point gave %v", err)
		}
		other, err := ecdh.X25519().GenerateKey(rand.Reader)
		check(t, err)
		for _, peer := range []*ecdh.PublicKey{nil, {}, other.PublicKey()} {
			_, err := exchanger.ECDH(peer)
			wantCode(t, err, "peer-key")
		}
		check(t, token.Ready())
	}
}

// One value in 256 begins with a zero byte, which careless padding would lose.
func TestManyCallersAndLeadingZeros(t *testing.T) {
	t.Parallel()
	token := softhsmtest.Open(t)
	signer, exchanger := newSigner(t, token, "s", hsm.P256), newExchanger(t, token, "x", hsm.P256)
	var callers sync.WaitGroup
	for range 400 {
		callers.Go(func() {
			if err := errors.Join(sign(t, signer), agree(t, exchanger), sign(t, signer), agree(t, exchanger)); err != nil {
				t.Error(err)
			}
		})
	}
	callers.Wait()
}

func TestRefusalsLeaveTheTokenReady(t *testing.T) {
	t.Parallel()
	c := softhsmtest.NewToken(t)
	token := softhsmtest.OpenConfig(t, c)
	signer, rsaSigner := newSigner(t, token, "a", hsm.P256), newSigner(t, token, "r", hsm.RSA2048)
	p256, p384, rsaKey := signer.Public(), generate(t, token, "b", hsm.P384, hsm.Sign), rsaSigner.Public()
	dh := generate(t, token, "d", hsm.P256, hsm.Derive)
	twin := generate(t, token, "t", hsm.P256, hsm.Sign)
	softhsmtest.Tool(t, c, "--keypairgen", "--key-type", "EC:prime256v1", "--id", "74")
	only := func(_ any, err error) error { return err }
	for i, c := range []struct {
		code string
		err  error
	}{
		{"key-exists", only(token.GenerateKey([]byte("a"), "", hsm.P256, hsm.Sign))},
		{"key-id", only(token.GenerateKey(nil, "", hsm.P256, hsm.Sign))},
		{"key-id", token.DestroyKey(nil)},
		{"key-id", only(token.Signer(make([]byte, 129), p256))},
		{"key-label", only(token.GenerateKey([]byte("n"), strings.Repeat("x", 256), hsm.P256, hsm.Sign))},
		{"key-algorithm", only(token.GenerateKey([]byte("n"), "", "rsa-1024", hsm.Sign))},
		{"key-usage", only(token.GenerateKey([]byte("n"), "", hsm.RSA2048, hsm.Derive))},
		{"key-usage", only(token.GenerateKey([]byte("n"), "", hsm.P256, 0))},
		{"key-not-found", only(token.PublicKey([]byte("n")))},
		{"key-not-found", only(token.Signer([]byte("n"), p256))},
		{"key-ambiguous", only(token.Signer([]byte("t"), twin))},
		{"key-mismatch", only(token.Signer([]byte("a"), dh))},
		{"key-mismatch", only(token.Signer([]byte("a"), p384))},
		{"key-mismatch", only(token.Signer([]byte("a"), rsaKey))},
		{"key-mismatch", only(token.Signer([]byte("r"), p256))},
		{"key-mismatch", only(token.KeyExchanger([]byte("d"), p256))},
		{"key-mismatch", only(token.KeyExchanger([]byte("d"), p384))},
		{"token-refused", only(token.Signer([]byte("d"), dh))},
		{"token-refused", only(token.KeyExchanger([]byte("a"), p256))},
		{"key-algorithm", only(token.Signer([]byte("a"), nil))},
		{"key-algorithm", only(token.KeyExchanger([]byte("r"), rsaKey))},
		{"signature-algorithm", only(signer.Sign(nil, make([]byte, 20), crypto.SHA1))},
		{"signature-algorithm", only(signer.Sign(nil, nil, crypto.SHA256))},
		{"signature-algorithm", only(signer.Sign(nil, make([]byte, 32), nil))},
		{"signature-algorithm", only(rsaSigner.Sign(nil, make([]byte, 32), &rsa.PSSOptions{Hash: crypto.SHA256}))},
	} {
		if fault.Code(c.err) != c.code {
			t.Errorf("case %d: got %v, want %s", i, c.err, c.code)
		}
	}
	check(t, token.Ready())
	check(t, sign(t, signer))
}

func TestDestroyKey(t *testing.T) {
	t.Parallel()
	c := softhsmtest.NewToken(t)
	token := softhsmtest.OpenConfig(t, c)
	signer := newSigner(t, token, "a", hsm.P256)
	for id, half := range map[string]string{"b": "pubkey", "c": "privkey"} {
		generate(t, token, id, hsm.P256, hsm.Sign)
		softhsmtest.Tool(t, c, "--delete-object", "--type", half, "--label", id)
		_, err := token.GenerateKey([]byte(id), id, hsm.P256, hsm.Sign)
		wantCode(t, err, "key-exists")
	}
	for _, id := range []string{"a", "b", "c", "never made"} {
		check(t, token.DestroyKey([]byte(id)))
	}
	if listing := softhsmtest.Tool(t, c, "--list-objects"); strings.Contains(listing, "Object") {
		t.Errorf("objects remain:\n%s", listing)
	}
	again := newSigner(t, token, "a", hsm.P256)
	if err := sign(t, signer); !errors.Is(err, hsm.ErrKeyNotFound) {
		t.Errorf("the destroyed key gave %v", err)
	}
	check(t, sign(t, again))
	check(t, token.Ready())
}

func TestOneOfRacingGenerationsWins(t *testing.T) {
	t.Parallel()
	token := softhsmtest.Open(t)
	results := make(chan error)
	for range 8 {
		go func() {
			_, err := token.GenerateKey([]byte("a"), "a", hsm.P256, hsm.Sign)
			results <- err
		}()
	}
	codes := map[string]int{}
	for range 8 {
		codes[fault.Code(<-results)]++
	}
	if codes[""] != 1 || codes["key-exists"] != 7 {
		t.Errorf("results by code: %v", codes)
	}
}

func TestKeysChangeWhileOthersAreInUse(t *testing.T) {
	t.Parallel()
	c := softhsmtest.NewToken(t)
	token := softhsmtest.OpenConfig(t, c)
	signer, exchanger := newSigner(t, token, "s", hsm.P256), newExchanger(t, token, "x", hsm.P256)
	ctx, stop := context.WithCancel(t.Context())
	var callers sync.WaitGroup
	defer callers.Wait()
	defer stop()
	for range 3 {
		callers.Go(func() {
			for ctx.Err() == nil {
				if err := errors.Join(sign(t, signer), agree(t, exchanger)); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	for range 6 {
		for range 3 {
			check(t, sign(t, newSigner(t, token, "n", hsm.P256)))
			check(t, token.DestroyKey([]byte("n")))
		}
		softhsmtest.Tool(t, c, "--list-objects") // another process logs in
	}
}
