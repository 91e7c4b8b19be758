package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/store/namedkey"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func TestInitOnATokenThatMakesNoKeys(t *testing.T) {
	t.Parallel()
	a := Blank(t)
	c, shim := softhsmtest.NewFaultyToken(t)
	shim.RefuseAttribute(0x103) // CKA_SENSITIVE, which every template has
	a.Env = []string{"SOFTHSM2_CONF=" + filepath.Join(c.SoftHSMDir, "softhsm2.conf"), "EPASSCA_PIN=" + c.PIN}
	args := []string{"init", "--token", c.URI.String(), "--policy-oid", "2.999.1"}
	for i, role := range namedkey.Roles {
		softhsmtest.Tool(t, c, "--keypairgen", "--key-type", "EC:prime256v1", "--usage-sign", "--usage-derive", "--label", role, "--id", fmt.Sprintf("%02x", i+1))
		args = append(args, "--key="+role+"="+role)
	}
	// Without the key that it needs last, init fails after it has taken the others.
	if r := a.Try(append(args[:len(args)-4:len(args)-4], args[len(args)-3:]...)...); r.Status != 1 || !strings.Contains(r.Stderr, "generate the key audit") {
		t.Fatalf("without the audit key: %+v", r)
	}
	if r := a.Try(args...); r.Status != 0 || strings.Contains(r.Stderr, "cannot use an algorithm") {
		t.Fatalf("with every key: %+v", r)
	}
}
