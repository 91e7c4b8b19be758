package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// firstRelease is the commit that wrote format 1.
const firstRelease = "18b2221"

var buildFirstRelease = sync.OnceValues(func() (string, error) {
	source := filepath.Join(binDir, "release-1")
	if err := os.Mkdir(source, 0o700); err != nil {
		return "", err
	}
	// With -trimpath, Go's cache serves every later run, whatever the directory.
	cmd := exec.Command("bash", "-o", "pipefail", "-ec", `git archive "$0" | tar -x -C "$1"; cd "$1"; go build -trimpath ./cmd/epassca`, firstRelease, source)
	cmd.Dir = Root()
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build the first release: %w\n%s", err, out)
	}
	return filepath.Join(source, "epassca"), nil
})

// FirstRelease returns the path of epassca as first released, built from the checkout's history. It skips the test
// with -short, and in a copy that has no history. The saved fixtures are tested there too.
func FirstRelease(t testing.TB) string {
	t.Helper()
	if testing.Short() || strings.TrimSpace(Exec(t, Root(), nil, "sh", "-c", "git rev-parse --is-shallow-repository").Stdout) != "false" {
		t.Skip("the first release is built only in a full run, from a full clone")
	}
	path, err := buildFirstRelease()
	Must(t, err)
	return path
}
