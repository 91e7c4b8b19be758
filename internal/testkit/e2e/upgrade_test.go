package e2e

import (
	"errors"
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/testkit/pgtest"
)

// staffed is an appliance with an operators' listener.
type staffed struct {
	*Appliance
	admin string
}

func newStaff(t *testing.T, a *Appliance) staffed {
	address := "127.0.0.1:" + FreePort(t)
	a.Configure("admin", fmt.Sprintf("listen = %q", address))
	return staffed{a, "https://" + address}
}

func (a staffed) addAdministrators() {
	for _, name := range []string{"one", "two"} {
		a.MustTool("openssl", "req", "-new", "-newkey", "ed25519", "-nodes", "-keyout", name+".key", "-subj", "/CN=x", "-out", name+".csr")
		a.Run("operator", "add", name, "--role", "administrator", "--csr", name+".csr", "--out", name+".pem")
	}
}

// request has the first administrator ask for something that needs the second, and returns the request's id.
func (a staffed) request(args ...string) string {
	return regexp.MustCompile(`[0-9a-f]{20}`).FindString(a.refused(1, "1 of the 2 approvals", a.as("one", args...)...).Stderr)
}

func (a staffed) holder(verb, username string, more ...string) []string {
	return append([]string{"holder", verb, "--url", a.EpassURL, "--ca", "ca/root.pem", "--secrets", "secrets.json", "--username", username}, more...)
}

func (a staffed) as(operator string, args ...string) []string {
	return append(slices.Clone(args), "--admin-url", a.admin, "--admin-ca", "ca/root.pem", "--admin-cert", operator+".pem", "--admin-key", operator+".key")
}

// useFirstRelease leaves an account, a lockout, a spent ticket, and a request that has all its approvals.
func useFirstRelease(t *testing.T, blank *Appliance, initArgs ...string) staffed {
	blank.Program = FirstRelease(t)
	blank.Init(append(initArgs, "--softhsm")...)
	a := newStaff(t, blank)
	a.Configure("epass", "login_tries = 1", `login_lockout = "1h"`)
	a.Start()
	a.addProgram()
	a.Write("secrets.json", []byte(`{"password": "paddle orchard violet drum"}`))
	a.Write("ticket", []byte(a.Run("program", "ticket", "--from", "tax", "--lifetime", "9m")))
	a.Run(a.holder("register", "maple", "--ticket-file", "ticket")...)
	a.refused(1, "is wrong", a.holder("login", "nobody")...)
	a.addAdministrators()
	a.Run("operator", "quorum", "2", "--no-spare")
	a.Run(a.as("two", "approval", "approve", a.request("operator", "quorum", "0"))...)
	return a
}

// checkUpgraded uses the first release's commands, which have to go on working.
func (a staffed) checkUpgraded() {
	a.Program = FirstRelease(a.t)
	a.Run(a.holder("login", "maple")...)
	a.refused(1, "locked after too many", a.holder("login", "nobody")...)
	a.refused(1, "ticket has been used", a.holder("register", "birch", "--ticket-file", "ticket")...)
	a.Run(a.as("one", "operator", "quorum", "0")...)
	a.Run("audit", "verify")
}

func TestUpgradeOfAFile(t *testing.T) {
	t.Parallel()
	a := useFirstRelease(t, Blank(t))
	a.Stop()
	a.Program = ""
	a.Start()
	a.checkUpgraded()
	a.Stop()
	a.refused(1, "and this epassca reads format 1", "serve")
}

func TestUpgradeOfARunningCluster(t *testing.T) {
	t.Parallel()
	server, blank := pgtest.Start(t), Blank(t)
	database := server.NewDatabase(t)
	password := blank.Write("database-password", []byte(server.Password))
	a := useFirstRelease(t, blank, "--database", database, "--database-password-file", password)

	role, roleURL := server.NewRole(t, database)
	edge := Blank(t)
	a.Run("database", "grant-status", role)
	a.Run("cluster", "status-node", "--out", edge.Dir, "--database", roleURL, "--password-file", password)
	startEdge := func(program string) *Process {
		p, err := StartProcess(exec.Command(program, "serve", "--status-only", "--dir", edge.Dir,
			"--public-listen", strings.TrimPrefix(edge.PublicURL, "http://")), edge.LogPath(), "msg=ready")
		Must(t, err)
		t.Cleanup(func() { Must(t, p.Stop()) })
		return p
	}
	oldEdge := startEdge(a.Program)
	edge.refused(1, "on a full node first", "serve", "--status-only", "--dir", a.copyOf(edge))

	next := a.Node()
	next.edit(strings.TrimPrefix(a.admin, "https://"), "127.0.0.1:"+FreePort(t))
	next.refused(1, "on a full node first", "database", "grant-status", role)
	next.refused(1, "on a full node first", "audit", "verify")
	next.Start()

	// The older full node says why it is of no more use, and cannot come back.
	a.refused(1, "upgraded by a newer epassca", "crl", "publish")
	if _, err := Get(a.PublicURL + "/readyz"); err == nil {
		t.Error("the older node is still ready")
	}
	a.Stop()
	a.refused(1, "and this epassca reads format 1", "serve")

	// The older status-only node follows the newer full node, until it is replaced under the same grant.
	revokedAt := next.revokeOne()
	Eventually(t, func() error {
		if !strings.Contains(next.Tool("openssl", "ocsp", "-CAfile", "ca/root.pem", "-issuer", "ca/issuing.pem", "-cert", "cert.pem",
			"-url", edge.PublicURL+"/ocsp").Stdout, "cert.pem: revoked") {
			return errors.New("the older status-only node does not say revoked")
		}
		return nil
	})
	Must(t, oldEdge.Stop())
	startEdge(Binary(t))
	_, err := Get(edge.PublicURL + "/readyz")
	Must(t, err)

	a.Program = ""
	a.Start()
	revokedAt(a.Appliance)
	a.checkUpgraded()
}

// copyOf returns a second directory like other's, which its running daemon has not locked.
func (a staffed) copyOf(other *Appliance) string {
	a.MustTool("cp", "-a", other.Dir, a.Path("copy"))
	return a.Path("copy")
}
