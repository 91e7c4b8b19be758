package faults

import (
	"crypto/x509"
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/testkit/e2e"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

var outages = []struct {
	name  string
	begin func(*softhsmtest.Shim)
}{
	{"device-error", (*softhsmtest.Shim).Fail},
	{"failing-keys", (*softhsmtest.Shim).FailKeys},
	{"removal", (*softhsmtest.Shim).Remove},
	{"wrong-signatures", (*softhsmtest.Shim).Corrupt},
	{"hang", (*softhsmtest.Shim).Hang},
}

// serves returns nil if operators, holders and relying parties all get a new signature.
func (r *rig) serves(cert *x509.Certificate) error {
	err := errors.Join(errOf(r.issue()), errOf(r.send(newHolder().Register(r.ticket()))))
	if got := r.ocsp(cert, true); got != "good" {
		err = errors.Join(err, errors.New("OCSP: "+got))
	}
	return err
}

func TestTokenOutages(t *testing.T) {
	t.Parallel()
	shim := softhsmtest.NewShim(t)
	r := newRig(t, through(shim))
	kept, holder := r.mustIssue(), newHolder()
	must(t, errOf(r.send(holder.Register(r.ticket()))))
	for _, outage := range outages {
		t.Log(outage.name)
		doomed, registration := r.mustIssue(), newHolder().Register(r.ticket())
		expect(t, "before", r.ocsp(kept, false)+r.ocsp(doomed, false), "goodgood")

		outage.begin(shim)
		// The first callers meet the fault itself, and the second ones a daemon that knows of it.
		for range 2 {
			var callers errgroup.Group
			for who, call := range map[string]func() error{
				"issuing":     func() error { return errOf(r.issue()) },
				"registering": func() error { return errOf(r.send(registration)) },
				"signing in":  func() error { return errOf(r.send(holder.Login())) },
			} {
				callers.Go(func() error {
					if err := call(); fault.Code(err) != "token-unavailable" {
						t.Errorf("%s: %v", who, err)
					}
					return nil
				})
			}
			expect(t, "fresh OCSP", r.ocsp(kept, true), "tryLater")
			must(t, callers.Wait())
			r.awaitUnready("the token is unavailable")
		}
		r.await(r.PublicURL+"/healthz", "<ok")
		r.awaitMetric("epassca_token_up 0")
		must(t, r.revoke(doomed))
		expect(t, "cached", r.ocsp(kept, false), "good")
		expect(t, "revoked meanwhile", r.ocsp(doomed, false), "tryLater")
		must(t, errOf(r.crl(kept.CRLDistributionPoints[0])))

		shim.Heal()
		r.awaitReady()
		must(t, r.serves(kept))
		// The refusals cost neither the ticket nor a try at the password.
		must(t, errors.Join(errOf(r.send(registration)), errOf(r.send(holder.Login()))))
		expect(t, "afterwards", r.ocsp(doomed, false), "revoked")
		r.awaitListed(doomed)
	}
}

func TestLostAndFewSessionsGoUnnoticed(t *testing.T) {
	t.Parallel()
	shim := softhsmtest.NewShim(t)
	shim.LimitSessions(1)
	r := newRig(t, through(shim))
	cert := r.mustIssue()
	for _, lose := range []func(){shim.LoseSessions, shim.LogOut, shim.LoseSessions} {
		lose()
		var callers errgroup.Group
		for range 4 {
			callers.Go(func() error { return r.serves(cert) })
		}
		must(t, callers.Wait())
	}
	contains(t, "the log", r.Daemon.Log(), "fewer sessions than wanted", "sessions were lost")
}

// A reconnect tests the keys that the probe does, and is quicker to wait for.
func TestAReconnectLeavesTheRootAlone(t *testing.T) {
	t.Parallel()
	shim := softhsmtest.NewShim(t)
	r := newRig(t, through(shim))
	r.mustIssue()
	pin, err := os.ReadFile(r.file("softhsm/pin"))
	must(t, err)
	token := hsm.Config{SoftHSMDir: r.file("softhsm"), PIN: strings.TrimSpace(string(pin))}
	// A reconnect that tried the root's key would now fail.
	softhsmtest.Tool(t, token, "--delete-object", "--type", "privkey", "--label", "epassca root-1")
	shim.LoseSessions()
	r.mustIssue()
}

// start runs serve with flags, under the programs in front.
func start(t *testing.T, a *e2e.Appliance, front []string, flags ...string) {
	t.Helper()
	line := append(append(front, e2e.Binary(t), "serve", "--dir", a.Dir), flags...)
	cmd := exec.Command(line[0], line[1:]...)
	cmd.Dir, cmd.Env = a.Work, append(os.Environ(), a.Env...)
	daemon, err := e2e.StartProcess(cmd, a.LogPath(), "msg=ready")
	must(t, err)
	a.Daemon = daemon
	t.Cleanup(func() { must(t, daemon.Stop()) })
}

func TestRestartsNeverLockThePIN(t *testing.T) {
	t.Parallel()
	shim := softhsmtest.NewShim(t)
	r := newRig(t, through(shim))
	r.Stop()
	start(t, r.Appliance, nil, "--supervised")
	shim.LimitPIN(3, 0)
	before, mark := shim.Counts().Logins, r.file("pin.refused")

	shim.ChangePIN()
	shim.LogOut()
	r.awaitUnready("the token is unavailable")
	expect(t, "issuing", fault.Code(errOf(r.issue())), "token-unavailable")
	contains(t, "status", r.Try("status").Stdout, "NOT READY", "PIN")
	e2e.Eventually(t, func() error { return errOf(os.Stat(mark)) })
	r.Daemon.Crash()
	for range 3 {
		contains(t, "a restart", failsToStart(t, r.Appliance, "--supervised"), "not tried again", "rm "+mark)
	}
	expect(t, "PINs sent", shim.Counts().Logins-before, 1)

	must(t, os.Remove(mark))
	contains(t, "the operator's try", failsToStart(t, r.Appliance, "--supervised"), "is wrong", "rm "+mark)
	contains(t, "a restart", failsToStart(t, r.Appliance, "--supervised"), "not tried again")
	expect(t, "PINs sent", shim.Counts().Logins-before, 2)

	shim.LimitPIN(3, 3)
	contains(t, "a start by hand", failsToStart(t, r.Appliance), "is locked")
	expect(t, "PINs sent", shim.Counts().Logins-before, 2)

	shim.Heal()
	shim.LimitPIN(3, 0)
	must(t, os.Remove(mark))
	start(t, r.Appliance, nil, "--supervised")
	r.mustIssue()
}

// BenchmarkRecovery measures the longest time from the token's return to service on all listeners.
func BenchmarkRecovery(b *testing.B) {
	shim := softhsmtest.NewShim(b)
	r := newRig(b, through(shim))
	cert := r.mustIssue()
	for _, outage := range outages {
		var longest time.Duration
		for round := range 3 {
			outage.begin(shim)
			_ = r.ocsp(cert, true) // meets a fault of the keys sooner than the probe would
			r.awaitUnready("the token is unavailable")
			time.Sleep(time.Duration(round) * 300 * time.Millisecond) // to meet the daemon's retries at different points
			shim.Heal()
			healed := time.Now()
			r.awaitReady()
			e2e.Eventually(b, func() error { return r.serves(cert) })
			longest = max(longest, time.Since(healed))
		}
		b.ReportMetric(longest.Seconds(), "s-after-"+outage.name)
	}
	b.ReportMetric(0, "ns/op")
}
