package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/pki/ocspcodec"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func (a *Appliance) awaitReadiness(want bool) {
	a.t.Helper()
	Eventually(a.t, func() error {
		if _, err := Get(a.PublicURL + "/readyz"); (err == nil) != want {
			return errors.Join(fmt.Errorf("readiness is not %v", want), err)
		}
		return nil
	})
}

func TestTokenGoesAndComesBack(t *testing.T) {
	t.Parallel()
	a, shim := NewAppliance(t), softhsmtest.NewShim(t)
	a.Env = []string{"EPASSCA_SOFTHSM_MODULE=" + shim.Path}
	a.Start()
	kept, revoked := a.ocspRequest(a.issue("kept.pem"), nil), a.ocspRequest(a.issue("revoked.pem"), nil)
	shim.LoseSessions()
	a.issue("after-lost-sessions.pem")
	for _, request := range [][]byte{kept, revoked} {
		expect(t, "before", a.raw("POST", "/ocsp", request).verdict(), "good")
	}

	shim.Remove()
	a.awaitReadiness(false)
	if r := a.Try("cert", "issue", "--profile", "server", "--csr", "csr"); r.Status != 1 || !strings.Contains(r.Stderr, "token is unavailable") {
		t.Errorf("issue: %+v", r)
	}
	if r := a.Try("status"); r.Status != 1 || !strings.Contains(r.Stdout, "NOT READY") {
		t.Errorf("status: %+v", r)
	}
	a.Run("cert", "revoke", "revoked.pem")
	expect(t, "cached", a.raw("POST", "/ocsp", kept).verdict(), "good")
	expect(t, "revoked", a.raw("POST", "/ocsp", revoked).verdict(), fmt.Sprintf("%x", ocspcodec.TryLater))

	shim.Heal()
	a.awaitReadiness(true)
	expect(t, "after", a.raw("POST", "/ocsp", revoked).verdict(), "revoked")
	a.issue("after-removal.pem")
}

// TestInterruptedInit kills init a little later each time, until one gets through.
func TestInterruptedInit(t *testing.T) {
	t.Parallel()
	a := Blank(t)
	tokens := a.Path("tokens")
	Must(t, os.Mkdir(tokens, 0o700))
	a.Env = []string{"SOFTHSM2_CONF=" + a.Write("softhsm2.conf", []byte("directories.tokendir = "+tokens+"\n")), "EPASSCA_PIN=123456"}
	a.MustTool("softhsm2-util", strings.Fields("--init-token --free --label shared --pin 123456 --so-pin 654321")...)
	for _, token := range [][]string{{"--softhsm"}, {"--token", "pkcs11:token=shared?module-path=" + softhsmtest.Library(t), "--policy-oid", "2.999.1"}} {
		a.Dir = a.Path("ca" + token[0])
		kills := 0
		for delay := time.Millisecond; ; delay += delay/8 + time.Millisecond {
			cmd := exec.Command(Binary(t), append([]string{"init", "--dir", a.Dir, "--public-url", a.PublicURL, "--epass-url", a.EpassURL}, token...)...)
			var output strings.Builder
			cmd.Env, cmd.Stderr = append(os.Environ(), a.Env...), &output
			Must(t, cmd.Start())
			timer := time.AfterFunc(delay, func() { _ = cmd.Process.Kill() })
			err := cmd.Wait()
			if timer.Stop(); err != nil && cmd.ProcessState.Exited() {
				t.Fatalf("after %d kills: %s", kills, &output)
			}
			if _, err := os.Stat(filepath.Join(a.Dir, "epassca.toml")); err == nil {
				break
			}
			kills++
		}
		a.Start()
		a.Run("status")
		a.Stop()
		if kills < 3 {
			t.Errorf("only %d runs were interrupted", kills)
		}
	}
	keys := a.MustTool("pkcs11-tool", "--module", softhsmtest.Library(t), "--token-label", "shared", "--login", "--pin", "123456", "--list-objects", "--type", "privkey")
	// Two CAs and their responders, the repository's key, the audit log's, and two for backups.
	expect(t, "keys in the token", strings.Count(keys.Stdout, "label:      epassca"), 8)
}
