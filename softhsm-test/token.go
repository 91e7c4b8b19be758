// Package softhsmtest gives tests throwaway SoftHSM tokens, and a PKCS#11 shim that makes them fail.
package softhsmtest

import (
	"crypto/rand"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/hsm"
)

// Label is the label of every token that NewToken makes.
const Label = "test"

const patience = time.Minute

// NewToken makes an empty token that is removed when the test ends.
//
// A loaded SoftHSM library serves one directory, so the URI names a copy of the library that is the
// token's own. Tests can therefore run in parallel, and beside one that uses the installed library.
func NewToken(t testing.TB) hsm.Config {
	t.Helper()
	dir := tempDir(t)
	c := hsm.Config{URI: URI(t, copyLibrary(t, dir)), PIN: rand.Text(), SoftHSMDir: filepath.Join(dir, "softhsm")}
	tokens := filepath.Join(c.SoftHSMDir, "tokens")
	must(t, os.MkdirAll(tokens, 0o700))
	conf := "directories.tokendir = " + tokens + "\nobjectstore.backend = file\nlog.level = ERROR\n"
	must(t, os.WriteFile(filepath.Join(c.SoftHSMDir, "softhsm2.conf"), []byte(conf), 0o600))
	// In another process, because hsm.CreateSoftHSM needs the installed library to be free in this one.
	run(t, c, "softhsm2-util", "--module", Library(t), "--init-token", "--free", "--label", Label, "--pin", c.PIN, "--so-pin", rand.Text())
	return c
}

// Open makes an empty token and opens it until the test ends.
func Open(t testing.TB) *hsm.Token {
	t.Helper()
	return OpenConfig(t, NewToken(t))
}

// OpenConfig opens a token until the test ends. Unless c says otherwise, its time-out is long
// enough for a heavily loaded machine.
func OpenConfig(t testing.TB, c hsm.Config) *hsm.Token {
	t.Helper()
	if c.Timeout == 0 {
		c.Timeout = patience
	}
	token, err := hsm.Open(c)
	must(t, err)
	t.Cleanup(func() {
		if err := token.Close(); err != nil {
			t.Errorf("closing the token: %v", err)
		}
	})
	return token
}

// Library returns the path of the installed SoftHSM library.
func Library(t testing.TB) string {
	t.Helper()
	path, err := hsm.SoftHSMModule()
	must(t, err)
	return path
}

// URI names the token of NewToken, reached through the given module.
func URI(t testing.TB, module string) hsm.URI {
	t.Helper()
	u, err := hsm.ParseURI("pkcs11:token=" + Label + "?module-path=" + strings.ReplaceAll(url.QueryEscape(module), "+", "%20"))
	must(t, err)
	return u
}

// Tool runs OpenSC's pkcs11-tool with the directory and PIN of c, and returns what it prints.
// It uses the first token unless the arguments have --token-label.
func Tool(t testing.TB, c hsm.Config, args ...string) string {
	t.Helper()
	return run(t, c, "pkcs11-tool", append([]string{"--module", Library(t), "--login", "--pin", c.PIN}, args...)...)
}

func run(t testing.TB, c hsm.Config, name string, args ...string) string {
	t.Helper()
	cmd := exec.Command(name, args...)
	cmd.Env = append(os.Environ(), "SOFTHSM2_CONF="+filepath.Join(c.SoftHSMDir, "softhsm2.conf"))
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", name, err, out)
	}
	return string(out)
}

// tempDir is t.TempDir without the test's name, which may have characters that softhsm2.conf cannot hold.
func tempDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "softhsmtest-")
	must(t, err)
	t.Cleanup(func() {
		if err := os.RemoveAll(dir); err != nil {
			t.Error(err)
		}
	})
	return dir
}

func copyLibrary(t testing.TB, dir string) string {
	t.Helper()
	library, err := os.ReadFile(Library(t))
	must(t, err)
	path := filepath.Join(dir, "softhsm.so")
	must(t, os.WriteFile(path, library, 0o600))
	return path
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
