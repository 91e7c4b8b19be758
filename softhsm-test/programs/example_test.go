package programs

import (
	"crypto/x509"
	"encoding/json"
	"io/fs"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/epassca/epassca/epass/holder"
	"github.com/epassca/epassca/internal/daemon/demo/walk"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/program"
	"github.com/epassca/epassca/program/boltstore"
)

const (
	username = "quiet heron"
	password = "paddle orchard violet drum"
)

// addProgram registers a program on a free loopback port, with its keys in a directory of its name.
func addProgram(t *testing.T, a *e2e.Appliance, name string, flags ...string) (origin string) {
	origin = "http://127.0.0.1:" + e2e.FreePort(t)
	a.Run("program", "keygen", "--out", name)
	a.Run(append([]string{"program", "add", name, "--from", name, "--origin", origin}, flags...)...)
	return origin
}

func rootOf(a *e2e.Appliance) string { return filepath.Join(a.Dir, "root.pem") }

func clientOf(a *e2e.Appliance) *holder.Client {
	roots := x509.NewCertPool()
	roots.AddCert(must(program.ReadCertificates(rootOf(a)))[0])
	return must(holder.New(holder.Config{URL: a.EpassURL, Roots: roots}))
}

func start(t *testing.T, a *e2e.Appliance, ready, binary string, args ...string) *e2e.Process {
	t.Helper()
	cmd := exec.Command(binary, args...)
	cmd.Dir = a.Work
	p, err := e2e.StartProcess(cmd, a.Path(filepath.Base(binary)+".log"), ready)
	e2e.Must(t, err)
	t.Cleanup(p.Crash)
	return p
}

func startExample(t *testing.T, a *e2e.Appliance, keys string, flags ...string) *e2e.Process {
	t.Helper()
	return start(t, a, "1234-5678", e2e.Build(t, "./examples/addresschange"), append([]string{"--keys", keys, "--ca", rootOf(a)}, flags...)...)
}

// identifying is what the tests tell the sample service, in each spelling.
var identifying = []string{"000000018", "000 000 018", "1980-03-25", "41,250", "12345678", "1234-5678", "T-0001", "Alex Sample", "Demonstration", "B0X 0X0"}

// caKnowsNothing searches the appliance's directory and log.
func caKnowsNothing(t *testing.T, a *e2e.Appliance) {
	t.Helper()
	secrets := append([]string{username}, identifying...)
	lacks(t, "the CA's log", a.Daemon.Log(), secrets...)
	e2e.Must(t, filepath.WalkDir(a.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			lacks(t, path, string(must(os.ReadFile(path))), secrets...)
		}
		return err
	}))
}

// TestExamples shares one appliance and one epass, since stretching a password is slow under the race detector.
func TestExamples(t *testing.T) {
	a := e2e.NewAppliance(t).Start()
	origin := addProgram(t, a, "moves")
	example := startExample(t, a, "moves")
	contains(t, example.Log(), origin)
	client, steps := clientOf(a), 0
	outcome, err := walk.Run(t.Context(), origin, client, username, password, func(string) { steps++ })
	e2e.Must(t, err)
	equal(t, "the walk", outcome.Address, "42 Demonstration Drive, Exampleville NS B0X 0X0")
	equal(t, "steps", steps, 4)
	caKnowsNothing(t, a)

	t.Run("restart", func(t *testing.T) {
		e2e.Must(t, example.Stop())
		restarted, v := startExample(t, a, "moves", "--crl-only"), newGuest(t, a)
		contains(t, v.approve(v.open(origin+"/epass/sign-in?next=/address"), outcome.Epass).Body, "42 Demonstration Drive", outcome.Receipt)
		wrong := must(v.Post(t.Context(), origin+"/address/change", url.Values{"street": {`"><b>`}, "postal-code": {"12345"}}))
		contains(t, wrong.Body, "&#34;&gt;&lt;b&gt;", "Enter a postal code")
		e2e.Must(t, restarted.Stop())
	})
	t.Run("minimal", func(t *testing.T) {
		source := must(os.ReadFile(filepath.Join(e2e.Root(), "examples", "minimal", "main.go")))
		equal(t, "under 60 lines", strings.Count(string(source), "\n") < 60, true)
		origin, v := addProgram(t, a, "least"), newGuest(t, a)
		start(t, a, "", e2e.Build(t, "./examples/minimal"), "least", rootOf(a), strings.TrimPrefix(origin, "http://"))
		e2e.Eventually(t, func() error { _, err := e2e.Get(origin); return err })
		asked := must(v.Post(t.Context(), origin+"/epass/enrol", url.Values{"account": {"1001"}, "code": {"sample"}}))
		equal(t, "the page", v.approve(asked, outcome.Epass).Body, "Hello, account 1001\n")
	})
	t.Run("evidence verify", func(t *testing.T) {
		a.Run("program", "keygen", "--out", "moves-2")
		a.Run("program", "replace-keys", "moves", "--from", "moves-2")
		a.Run("cert", "revoke", outcome.Epass.Certificate.SerialNumber.Text(16), "--reason", "keyCompromise")
		a.Stop()
		verifyOffline(t, a, outcome)
	})
}

func verifyOffline(t *testing.T, a *e2e.Appliance, outcome *walk.Outcome) {
	verify := func(args ...string) e2e.Result {
		return a.Try(append([]string{"evidence", "verify", "--anchor", rootOf(a)}, args...)...)
	}
	contains(t, verify(a.Write("receipt.jws", []byte(outcome.Evidence))).Output(),
		"The evidence is valid.", outcome.Receipt, outcome.Epass.MBUN, "T-0001", "Change my address", "42 Demonstration Drive")
	mailed := "\ufeff  " + outcome.Evidence[:70] + "\r\n  " + outcome.Evidence[70:] + "\r\n"
	contains(t, verify("--json", a.Write("mailed.txt", []byte(mailed))).Output(), `"pid": "T-0001"`, `"purpose": "address-change"`)

	// The enrolment, straight from the store.
	store := must(boltstore.Open(a.Path("moves/program.db")))
	defer store.Close()
	var record struct{ Data string }
	e2e.Must(t, json.Unmarshal(must(store.Get(t.Context(), must(store.List(t.Context(), "evidence/", "", 1))[0])), &record))
	stored := a.Write("stored.jwe", []byte(record.Data))
	for _, format := range []string{"--json=false", "--json"} {
		opened := verify(format, "--from", "moves-2", "--from", "moves", stored).Output()
		contains(t, opened, "enrol", "answers")
		lacks(t, "the report", opened, "000000018")
	}
	contains(t, verify("--from", "moves", "--show-grounds", stored).Output(), "000000018")

	middle := len(outcome.Evidence) - 200
	for want, args := range map[string][]string{
		"needs the program's key": {stored},
		"another key":             {"--from", "moves-2", stored},
		"is not evidence":         {rootOf(a)},
		"does not verify":         {a.Write("cut.jws", []byte(outcome.Evidence[:middle]+outcome.Evidence[middle+4:]))},
	} {
		r := verify(args...)
		equal(t, want, r.Status, 1)
		contains(t, r.Stderr, want)
	}
}

func TestTheKitIsPureGo(t *testing.T) {
	r := e2e.Exec(t, e2e.Root(), []string{"CGO_ENABLED=0"}, "go", "list", "-deps", "./program/...", "./examples/...", "./epass/holder")
	contains(t, r.Output(), "epassca/program/boltstore\n")
	equal(t, "go list", r.Status, 0)
	lacks(t, "the dependencies", r.Stdout, "epassca/hsm\n", "epassca/ca\n", "epassca/internal/store", "pkcs11")
}
