package e2e

import (
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/testkit/pgtest"
)

// NewClusterAppliance is NewAppliance with the records in a new database of server.
func NewClusterAppliance(t testing.TB, server *pgtest.Server, initArgs ...string) *Appliance {
	t.Helper()
	a := Blank(t)
	a.Database = server.NewDatabase(t)
	a.Init(append([]string{"--softhsm", "--database", a.Database,
		"--database-password-file", a.Write("database-password", []byte(server.Password))}, initArgs...)...)
	return a
}

// Node returns another node, not yet started: a copy of the directory, token included, that listens on other ports.
// Its PublicURL and EpassURL lead to it, while its configuration keeps the cluster's.
func (a *Appliance) Node() *Appliance {
	a.t.Helper()
	n := Blank(a.t)
	n.Database, n.Env = a.Database, append([]string(nil), a.Env...)
	a.MustTool("cp", "-a", a.Dir, n.Dir)
	sockets, err := filepath.Glob(filepath.Join(n.Dir, "*.sock"))
	Must(a.t, err)
	for _, socket := range sockets {
		Must(a.t, os.Remove(socket))
	}
	move := func(from string) string {
		u, err := url.Parse(from)
		Must(a.t, err)
		old, port := u.Port(), FreePort(a.t)
		n.edit(`listen = "127.0.0.1:`+old+`"`, `listen = "127.0.0.1:`+port+`"`)
		u.Host = u.Hostname() + ":" + port
		return u.String()
	}
	n.PublicURL, n.EpassURL = move(a.PublicURL), move(a.EpassURL)
	return n
}

func (a *Appliance) edit(old, replacement string) {
	a.t.Helper()
	path := filepath.Join(a.Dir, "epassca.toml")
	text, err := os.ReadFile(path)
	Must(a.t, err)
	if !strings.Contains(string(text), old) {
		a.t.Fatalf("%s has no %s", path, old)
	}
	Must(a.t, os.WriteFile(path, []byte(strings.Replace(string(text), old, replacement, 1)), 0o600))
}
