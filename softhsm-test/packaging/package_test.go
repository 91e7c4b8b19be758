// Package packaging tests the .deb. It unpacks it, and installs nothing.
package packaging

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/testkit/e2e"
)

func TestMain(m *testing.M) { e2e.Main(m) }

func TestPackage(t *testing.T) {
	a := e2e.Blank(t)
	a.Env = []string{"COMPRESSION=none", "MANWIDTH=200", "TMPDIR=" + a.Work}
	says := func(script string, wanted ...string) string {
		t.Helper()
		output := a.MustTool("bash", "-ec", script).Output()
		for _, want := range wanted {
			if !strings.Contains(output, want) {
				t.Errorf("%s does not say %q:\n%s", script, want, output)
			}
		}
		return output
	}
	a.MustTool("env", "VERSION=1.2.3", filepath.Join(e2e.Root(), "scripts", "build"), a.Path("epassca"))
	a.MustTool(filepath.Join(e2e.Root(), "packaging", "build"), "epassca", ".")
	says("dpkg-deb --field epassca_1.2.3_*.deb", "Version: 1.2.3", "libc6 (>= 2.")
	for line := range strings.Lines(says("dpkg-deb --contents *.deb")) {
		if f := strings.Fields(line); f[1] != "root/root" || strings.Count(f[0], "w") != 1 || strings.Count(f[0], "r") != 3 {
			t.Errorf("a wrong owner or mode: %s", line)
		}
	}
	says("dpkg-deb --raw-extract *.deb root; cd root; md5sum --quiet -c DEBIAN/md5sums; for f in DEBIAN/p*; do sh -n $f; done")
	says("root/usr/bin/epassca --version", "epassca version 1.2.3\n")
	if binary, err := os.ReadFile(a.Path("epassca")); err != nil || bytes.Contains(binary, []byte(filepath.Join(e2e.Root(), "admin", "root.go"))) {
		t.Errorf("the binary names the checkout, or: %v", err)
	}
	says("root/usr/bin/epassca demo", "revoked")

	says("man -M root/usr/share/man epassca", "epassca-serve(1)", "epassca 1.2.3")
	says("man -M root/usr/share/man epassca-cert-issue", "--profile", "EXAMPLE")
	if pages := says("ls root/usr/share/man/man1"); strings.Contains(pages, "manual") {
		t.Errorf("the packager's own command has a page:\n%s", pages)
	}
	says(". root/usr/share/bash-completion/completions/epassca; complete -p epassca; root/usr/bin/epassca __complete cert re", "__start_epassca", "revoke")

	const unit = "root/lib/systemd/system/epassca.service"
	says("systemd-analyze security --offline=true --threshold=20 "+unit, "Overall exposure level")
	text, err := os.ReadFile(a.Path(unit))
	e2e.Must(t, err)
	a.Write("epassca.service", []byte(strings.ReplaceAll(string(text), "=/usr/bin/", "="+a.Path("root/usr/bin")+"/")))
	if complaints := says("systemd-analyze verify --man=no ./epassca.service"); strings.Contains(complaints, "epassca") {
		t.Error(complaints)
	}

	// The unit's own command line starts a daemon.
	_, line, _ := strings.Cut(string(text), "\nExecStart=")
	line, _, _ = strings.Cut(line, "\n")
	a.Init("--softhsm")
	words := strings.Fields(strings.ReplaceAll(line, "/var/lib/epassca", a.Dir))
	daemon, err := e2e.StartProcess(exec.Command(a.Path("root"+words[0]), words[1:]...), a.LogPath(), "msg=ready")
	e2e.Must(t, err)
	e2e.Must(t, daemon.Stop())
}
