package softhsmtest

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/hsm"
)

func TestShimIsSteeredFromAnotherProcess(t *testing.T) {
	c, shim := NewFaultyToken(t)
	login := func(want string, logins int) {
		t.Helper()
		cmd := exec.Command("pkcs11-tool", "--module", shim.Path, "--login", "--pin", c.PIN, "--list-objects")
		cmd.Env = append(os.Environ(), "SOFTHSM2_CONF="+filepath.Join(c.SoftHSMDir, "softhsm2.conf"))
		out, err := cmd.CombinedOutput()
		if (err == nil) != (want == "") || !strings.Contains(string(out), want) || shim.Counts().Logins != logins {
			t.Errorf("want %q and %d logins, got %v, %+v and\n%s", want, logins, err, shim.Counts(), out)
		}
	}
	login("", 1)
	shim.Fail()
	login("CKR_DEVICE_ERROR", 1)
	shim.Heal()
	shim.LimitPIN(1, 0)
	shim.ChangePIN()
	login("CKR_PIN_INCORRECT", 2)
	shim.Heal()
	login("CKR_PIN_LOCKED", 3)
}

func TestRawSignRate(t *testing.T) {
	if rate := RawSignRate(t, hsm.P256, 2, time.Nanosecond); rate <= 0 {
		t.Errorf("got a rate of %v", rate)
	}
}

func TestNoFilesAreLeft(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	t.Run("user", func(t *testing.T) {
		c, _ := NewFaultyToken(t)
		OpenConfig(t, c)
	})
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}
