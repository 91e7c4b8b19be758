package cluster

import (
	"fmt"
	"regexp"
	"sync"
	"testing"

	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/internal/testkit/pgtest"
)

func testOperatorsAreTheSameOnEveryNode(t *testing.T, server *pgtest.Server) {
	var urls []string
	r := newRig(t, server, 2, ownToken, func(a *e2e.Appliance) {
		address := "127.0.0.1:" + e2e.FreePort(t)
		a.Configure("admin", fmt.Sprintf("listen = %q", address))
		urls = append(urls, "https://"+address)
	})
	desk := r.nodes[0]
	as := func(name string, node int, args ...string) e2e.Result {
		return desk.Try(append(args, "--admin-url", urls[node], "--admin-cert", name+".pem", "--admin-key", name+".key", "--admin-ca", desk.file("root.pem"))...)
	}
	succeeds := func(r e2e.Result) {
		t.Helper()
		must(t, unless(r.Status == 0, "exit %d\n%s", r.Status, r.Output()))
	}
	for _, name := range []string{"a", "b", "c", "gone"} {
		desk.MustTool("openssl", "req", "-new", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", name+".key", "-subj", "/CN="+name, "-out", name+".csr")
		desk.Run("operator", "add", name, "--role", "administrator", "--csr", name+".csr", "--out", name+".pem")
	}
	succeeds(as("gone", 1, "operator", "whoami"))
	desk.Run("operator", "remove", "gone")
	contains(t, "a removed operator's request", as("gone", 1, "operator", "whoami").Stderr, "not that of a registered operator")

	// Each of two approved requests leaves enough administrators, and both together would not.
	desk.Run("operator", "quorum", "2")
	requests := [][]string{{"operator", "remove", "b"}, {"cert", "revoke", "c.pem", "--reason", "superseded"}}
	for node, request := range requests {
		refusal := as("a", node, request...).Stderr
		id := regexp.MustCompile(`approval approve (\w+)`).FindStringSubmatch(refusal)
		must(t, unless(id != nil, "no approval was asked for: %s", refusal))
		succeeds(as([]string{"c", "b"}[node], 1-node, "approval", "approve", id[1], "--yes"))
	}
	var results [2]e2e.Result
	var wg sync.WaitGroup
	for node, request := range requests {
		wg.Go(func() { results[node] = as("a", node, request...) })
	}
	wg.Wait()
	must(t, unless(results[0].Status+results[1].Status == 1, "not exactly one went through: %+v", results))
	// The loser meets whichever check comes first for it: the winner has taken away one of its approvers, too.
	refusal := results[0].Stderr + results[1].Stderr
	must(t, unless(regexp.MustCompile("only 1 administrators could approve|has 1 of the 2 approvals").MatchString(refusal), "refused with: %s", refusal))
}
