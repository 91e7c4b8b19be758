package cluster

import (
	"crypto/x509"
	"os"
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/operator/adminapi"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/internal/testkit/epasstest"
	"github.com/epassca/epassca/internal/testkit/pgtest"
)

// replaceKeys has a node make a new issuing CA, repository key and audit key.
// The others are the first to see that the audit key was revoked.
func (n *node) replaceKeys(others ...*node) {
	n.Run("ca", "rollover", "issuing")
	n.trustIssuing(n)
	n.Run("repository", "rotate")
	n.Run("audit", "verify")
	var auditKey string
	for _, e := range n.entriesOf("cert.issue") {
		if e.Detail["profile"] == "audit" {
			auditKey = e.Detail["serial"]
		}
	}
	n.Run("cert", "revoke", auditKey, "--reason", "superseded")
	for _, other := range others {
		other.Try("audit", "verify")
	}
	n.Run("audit", "verify")
}

// servesAll fails unless the node can use each of the keys.
func (n *node) servesAll(h epasstest.Holder) {
	n.t.Helper()
	n.awaitReady()
	cert := n.mustIssue()
	n.awaitStatus(cert, "good")
	must(n.t, errOf(n.do(n.t.Context(), h.Login().HTTP(n.EpassURL))))
	must(n.t, errOf(adminapi.AuditCheckpoint.Call(n.t.Context(), n.admin, adminapi.None{})))
	n.Run("audit", "verify")
	must(n.t, unless(n.health().Node.MissingKeys == 0, "keys are missing: %v", n.health().Warnings))
}

func testNewKeysReachNodesThatShareTheToken(t *testing.T, server *pgtest.Server) {
	r, h := newRig(t, server, 2, sharedToken), epasstest.NewHolder("alice")
	must(t, errOf(r.nodes[0].send(t.Context(), h.Register(r.ticket()))))
	r.nodes[0].replaceKeys()
	for _, n := range r.nodes {
		n.servesAll(h)
	}
	responders := 0
	for _, e := range r.nodes[1].entriesOf("cert.issue") {
		if e.Detail["issuer"] == "issuing-2" && e.Detail["profile"] == "ocsp-responder" {
			responders++
		}
	}
	must(t, unless(responders == 1, "the nodes made %d responders for one CA", responders))
}

func testNodeWithACopyOfTheTokenSaysWhatItLacks(t *testing.T, server *pgtest.Server) {
	r, h := newRig(t, server, 2, ownToken), epasstest.NewHolder("alice")
	// The node that falls behind is the publisher, which is the harder case.
	behind := r.awaitPublisher()
	maker := r.nodes[1-behind.index]
	must(t, errOf(maker.send(t.Context(), h.Register(r.ticket()))))
	earlier, first := maker.mustIssue(), r.issuing
	maker.replaceKeys(behind)

	behind.awaitUnready("token lacks the key of issuing-2")
	e2e.Eventually(t, func() error {
		h := behind.health()
		return unless(h.Node.MissingKeys == 4 && h.Token == adminapi.Working, "token %s, warnings %q", h.Token, h.Warnings)
	})
	contains(t, "status", behind.Try("status").Stdout, "OCSP responder key of issuing-2", "repository-2", "the audit key")
	refused(t, errOf(behind.issue(t.Context())), "key-missing")
	refused(t, errOf(behind.send(t.Context(), h.Login())), "key-missing")
	behind.Run("audit", "verify")
	must(t, unless(!strings.Contains(behind.Daemon.Log(), "altered or rolled back"), "a missing key is taken for tampering"))

	r.awaitPublisher(maker)
	cert := maker.mustIssue()
	must(t, maker.revoke(t.Context(), cert))
	behind.awaitListed("issuing-2-p0", cert)
	r.under(first, func() { behind.awaitStatus(earlier, "good") })

	behind.Stop()
	must(t, os.RemoveAll(behind.file("softhsm")))
	behind.MustTool("cp", "-a", maker.file("softhsm"), behind.file("softhsm"))
	behind.Start()
	behind.servesAll(h)
}

func (r *rig) under(issuing *x509.Certificate, f func()) {
	defer func(was *x509.Certificate) { r.issuing = was }(r.issuing)
	r.issuing = issuing
	f()
}
