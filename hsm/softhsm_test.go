package hsm_test

import (
	"path/filepath"
	"testing"

	"github.com/epassca/epassca/hsm"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func TestCreate(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "s")
	check(t, hsm.CreateSoftHSM(dir, "a", "first"))
	check(t, hsm.CreateSoftHSM(dir, "a", "second"))
	check(t, sign(t, newSigner(t, softhsmtest.OpenConfig(t, hsm.Config{SoftHSMDir: dir, PIN: "second"}), "k", hsm.P256)))
}
