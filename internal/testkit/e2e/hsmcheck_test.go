package e2e

import (
	"encoding/binary"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/token/tokencheck"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func TestTokenThatHidesECDH(t *testing.T) {
	t.Parallel()
	c, shim := softhsmtest.NewFaultyToken(t)
	token, err := hsm.Open(c)
	Must(t, err)
	killed := binary.BigEndian.AppendUint64(nil, uint64(time.Now().Add(-time.Hour).Unix()))
	_, err = token.GenerateKey(append(killed, "12345678"...), tokencheck.Label, hsm.P256, hsm.Sign)
	Must(t, err)
	Must(t, token.Close())
	shim.HideSecrets()

	a, uri := Blank(t), "pkcs11:token=test?module-path="+shim.Path
	a.Env = []string{"EPASSCA_PIN=" + c.PIN, "SOFTHSM2_CONF=" + filepath.Join(c.SoftHSMDir, "softhsm2.conf")}
	expect := func(status int, text string, args ...string) {
		t.Helper()
		if r := a.Try(args...); r.Status != status || !strings.Contains(r.Output(), text) {
			t.Fatalf("%s: exit %d, want %d and %q\n%s", args, r.Status, status, text, r.Output())
		}
		if objects := softhsmtest.Tool(t, c, "--list-objects"); strings.Contains(objects, tokencheck.Label) {
			t.Fatalf("%s left keys:\n%s", args, objects)
		}
	}
	expect(0, "Run init with --repository-algorithm rsa-oaep", "hsm", "check", "--token", uri)
	expect(1, "choose rsa-oaep", "init", "--token", uri, "--policy-oid", "2.999.1", "--repository-algorithm", "hpke-p256")
	a.Init("--token", uri, "--policy-oid", "2.999.1")
	a.Start()
	expect(1, "choose rsa-oaep", "repository", "rotate", "--algorithm", "hpke-p256")
	expect(0, "Wrote", "backup", "--out", "backup")
	a.Stop()
	expect(0, "Restored", "restore", "--dir", "new", "--from", "backup", "--token", uri)

	shim.RefuseAttribute(0x162) // CKA_EXTRACTABLE: no key can be made as it has to be
	expect(1, "NOT usable", "hsm", "check")
}
