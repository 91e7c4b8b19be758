package ocsp

import (
	"crypto"
	"crypto/x509"
	"encoding/hex"
	"log/slog"
	"math/big"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/pki/ocspcodec"
	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/testkit/e2e"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

// subject is a certificate to ask about.
type subject struct {
	issuer *x509.Certificate
	serial *big.Int
}

func (s subject) id() ocspcodec.CertID { return ocspcodec.NewCertID(crypto.SHA1, s.issuer, s.serial) }

// issueAndRoll issues under the present issuing CA, and then replaces that.
func (f fixture) issueAndRoll() subject {
	issuer, err := f.CA.Current()
	must(f.t, err)
	s := subject{issuer.Certificate, f.Issue(f.t).SerialNumber}
	_, err = f.CA.RollIssuing(f.t.Context(), false)
	must(f.t, err)
	return s
}

// askInPairs asks about every two subjects in both orders. A status counts only under its own issuer's signer, and is
// then the one that a request for it alone gets.
func (f fixture) askInPairs(subjects []subject) {
	for i, a := range subjects {
		for j, b := range subjects {
			// This also fills the cache. An expired CA is no longer answered for.
			gone, bothGone := f.ask(nil, a.id()) == unauthorized, f.ask(nil, a.id(), b.id()) == unauthorized
			for _, nonce := range [][]byte{nil, []byte("nonce")} {
				answer := f.ask(nonce, f.id(big.NewInt(7)), a.id(), b.id(), a.id())
				if gone && bothGone {
					f.is(answer, unauthorized)
					continue
				}
				resp, err := ocspcodec.ParseResponse(answer.DER)
				must(f.t, err)
				for at, s := range []subject{a, b, a} {
					want := ocspcodec.Unknown
					if _, err := resp.Verify(ocspcodec.Query{Issuer: s.issuer, Serial: s.serial, Now: f.CA.Now()}); err == nil {
						want = f.verified(f.ask(nil, s.id()), s.issuer, s.serial, nil).Status
					} else if s.issuer == a.issuer && !gone {
						f.t.Errorf("subjects %d and %d: %v", i, j, err)
					}
					if got := resp.Singles[at+1].Status; got != want {
						f.t.Errorf("subjects %d and %d, entry %d: %s, want %s", i, j, at+1, got, want)
					}
				}
			}
		}
	}
}

func TestNetworkCannotGetGoodFromAnotherIssuersResponder(t *testing.T) {
	for _, mode := range []string{config.SignerDelegated, config.SignerCA, "status-only"} {
		t.Run(mode, func(t *testing.T) {
			token := softhsmtest.NewToken(t)
			f := setUp(t, func(o *ca.Options) {
				if o.Token = softhsmtest.OpenConfig(t, token); mode == config.SignerCA {
					o.Config.OCSP.Signer = mode
				}
			})
			expired := f.issueAndRoll()
			f.Advance(9 * 365 * 24 * time.Hour)
			f.issueAndRoll()
			f.Advance(2 * 365 * 24 * time.Hour)
			compromised, held, superseded, abandoned := f.issueAndRoll(), f.issueAndRoll(), f.issueAndRoll(), f.issueAndRoll()
			f.set(compromised.issuer.SerialNumber, ca.CACompromise)
			f.set(held.issuer.SerialNumber, ca.CertificateHold)
			f.set(superseded.issuer.SerialNumber, ca.Superseded)
			oldRoot := f.CA.Anchors()[0]
			_, err := f.CA.RollRoot(t.Context(), ca.RootRollover{NoLinks: true}, nil)
			must(t, err)
			_, err = f.CA.RollIssuing(t.Context(), false)
			must(t, err)
			revoked := f.Issue(t).SerialNumber
			f.set(revoked, ca.KeyCompromise)
			good := f.issueAndRoll()
			must(t, f.CA.Maintain(t.Context()))

			if mode == "status-only" {
				listing := softhsmtest.Tool(t, token, "--list-objects", "--type", "privkey")
				for _, key := range regexp.MustCompile(`label: +(.*)\n +ID: +(\w+)`).FindAllStringSubmatch(listing, -1) {
					if id, _ := hex.DecodeString(key[2]); !strings.Contains(key[1], "ocsp") {
						must(t, f.Token.DestroyKey(id))
					}
				}
				node, err := ca.OpenStatusOnly(t.Context(), f.Options)
				must(t, err)
				f.Responder = New(node, f.Store, f.Config.OCSP, slog.New(slog.DiscardHandler))
			}
			f.is(f.ask(nil, expired.id()), unauthorized)
			f.askInPairs([]subject{
				good, {good.issuer, revoked}, compromised, held, superseded, abandoned, expired,
				{f.CA.Anchors()[0], good.issuer.SerialNumber}, {oldRoot, compromised.issuer.SerialNumber},
			})
		})
	}
}

func TestOpenSSLReadsNoGoodForASecondIssuer(t *testing.T) {
	f, dir := setUp(t), t.TempDir()
	bad, good := f.issueAndRoll(), f.issueAndRoll()
	f.set(bad.issuer.SerialNumber, ca.CACompromise)
	for name, data := range map[string][]byte{
		"root": pkifile.CertificatePEM(f.CA.Anchors()[0].Raw), "bad": pkifile.CertificatePEM(bad.issuer.Raw), "good": pkifile.CertificatePEM(good.issuer.Raw),
		"answer": f.ask(nil, good.id(), bad.id()).DER,
	} {
		must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	one, other := "0x"+good.serial.Text(16), "0x"+bad.serial.Text(16)
	for _, flag := range []string{"-no_nonce", "-noverify"} {
		r := e2e.Exec(t, dir, nil, "openssl", "ocsp", flag, "-no_nonce", "-respin", "answer", "-CAfile", "root", "-verify_other", "good",
			"-issuer", "good", "-serial", one, "-issuer", "bad", "-serial", other)
		if t.Log(r.Output()); !strings.Contains(r.Stdout, other+": unknown") || !strings.Contains(r.Stdout, one+": good") {
			t.Errorf("with %s, OpenSSL reads other statuses", flag)
		}
	}
}
