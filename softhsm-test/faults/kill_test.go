package faults

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"flag"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/operator/adminapi"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/internal/testkit/epasstest"
)

var (
	kills = flag.Int("kills", 8, "how often TestKills kills the daemon")
	seed  = flag.Uint64("seed", 1, "chooses the moments at which it does")
)

// ledger is what the daemon has acknowledged.
type ledger struct {
	*rig
	sync.Mutex
	issued, revoked map[string]*x509.Certificate
	// accounts holds each holder's last acknowledged state, unless a request that might change it went unanswered.
	accounts []account
	tickets  []spentTicket
	// cut holds registrations that went unanswered.
	cut []spentTicket
}

type account struct {
	epasstest.Holder
	cert *x509.Certificate
}

type spentTicket struct {
	ticket  string
	holder  epasstest.Holder
	request epasstest.Request
}

// acknowledged records the outcome of a request. A kill explains silence, but no refusal.
func (l *ledger) acknowledged(err error, issued, revoked *x509.Certificate) bool {
	if code := fault.Code(err); errors.Is(err, errForged) || (code != "" && code != "no-answer" && code != "daemon-not-running") {
		l.t.Errorf("under load: %v", err)
	}
	if err != nil {
		return false
	}
	l.Lock()
	defer l.Unlock()
	if issued != nil {
		l.issued[serial(issued)] = issued
	}
	if revoked != nil {
		l.revoked[serial(revoked)] = revoked
	}
	return true
}

func keep[T any](l *ledger, list *[]T, v T) {
	l.Lock()
	defer l.Unlock()
	*list = append(*list, v)
}

// operator issues, and revokes every other certificate. It reports whether the daemon is still there.
func (l *ledger) operator(turn int) bool {
	cert, err := l.issue()
	return l.acknowledged(err, cert, nil) && (turn%2 == 0 || l.acknowledged(l.revoke(cert), nil, cert))
}

// holder registers, and then in turn does no more, renews or revokes.
func (l *ledger) holder(turn int) bool {
	s := spentTicket{ticket: l.ticket(), holder: newHolder()}
	s.request = s.holder.Register(s.ticket)
	cert, err := l.send(s.request)
	if !l.acknowledged(err, cert, nil) {
		keep(l, &l.cut, s)
		return false
	}
	keep(l, &l.tickets, s)
	switch turn % 3 {
	case 1:
		request, next := s.holder.Renew(cert.Raw)
		renewed, err := l.send(request)
		if !l.acknowledged(err, renewed, cert) {
			return false
		}
		keep(l, &l.accounts, account{next, renewed})
	case 2:
		return l.acknowledged(errOf(l.send(s.holder.Revoke(holderapi.ByCode))), nil, cert)
	default:
		keep(l, &l.accounts, account{s.holder, cert})
	}
	return true
}

// watchCRL reports whether the daemon is still there. last is the issue that was seen before.
func (l *ledger) watchCRL(url string, last **x509.RevocationList) bool {
	list, err := l.crl(url)
	if !l.acknowledged(err, nil, nil) {
		return false
	}
	if old := *last; old != nil && !bytes.Equal(old.Raw, list.Raw) && list.Number.Cmp(old.Number) <= 0 {
		l.t.Errorf("%s: number %v follows number %v", url, list.Number, old.Number)
	}
	*last = list
	time.Sleep(20 * time.Millisecond)
	return true
}

// checkTickets runs after each restart, while the tickets are still young enough to be refused for having been spent.
func (l *ledger) checkTickets() {
	for _, s := range l.cut {
		// Whether or not it had been carried out, the same request now succeeds, and with that spends the ticket.
		cert, err := l.send(s.request)
		must(l.t, err)
		l.acknowledged(nil, cert, nil)
		l.accounts, l.tickets = append(l.accounts, account{s.holder, cert}), append(l.tickets, s)
	}
	for _, s := range l.tickets {
		expect(l.t, "a spent ticket", fault.Code(errOf(l.send(newHolder().Register(s.ticket)))), "ticket-spent")
	}
	l.cut, l.tickets = nil, nil
}

func (l *ledger) checkRecords() {
	stored := map[string]string{}
	for query := (adminapi.ListRequest{}); ; {
		page, err := adminapi.CertList.Call(context.Background(), l.admin, query)
		must(l.t, err)
		for _, c := range page.Certificates {
			stored[c.Serial] = c.Status
		}
		if query.After = page.Next; page.Next == 0 {
			break
		}
	}
	for id := range l.issued {
		if stored[id] == "" || (l.revoked[id] != nil && stored[id] != "revoked") {
			l.t.Errorf("the acknowledged certificate %s has the status %q", id, stored[id])
		}
	}
	for _, a := range l.accounts {
		if cert, err := l.send(a.Login()); err != nil || !cert.Equal(a.cert) {
			l.t.Errorf("the holder of %s cannot sign in to it: %v", serial(a.cert), err)
		}
	}
	l.awaitListed(slices.Collect(maps.Values(l.revoked))...)
}

func TestKills(t *testing.T) {
	t.Parallel()
	t.Log("seed", *seed)
	random := rand.New(rand.NewPCG(*seed, 0))
	l := &ledger{rig: newRig(t), issued: map[string]*x509.Certificate{}, revoked: map[string]*x509.Certificate{}}
	l.http.Transport = keepAlive(l.rig)
	url, startUp := l.mustIssue().CRLDistributionPoints[0], 100*time.Millisecond
	var lastCRL *x509.RevocationList
	work := []func(int) bool{l.operator, l.operator, l.holder, l.holder, l.holder, func(int) bool { return l.watchCRL(url, &lastCRL) }}

	for kill := 1; kill <= *kills && !t.Failed(); kill++ {
		// However slow the machine, each round has something to lose.
		for turn := range 3 {
			expect(t, "the daemon answers", l.operator(turn) && l.holder(turn) && l.watchCRL(url, &lastCRL), true)
		}
		var load sync.WaitGroup
		for _, step := range work {
			load.Go(func() {
				for turn := 0; turn < 10_000 && step(turn); {
					turn++
				}
			})
		}
		time.Sleep(time.Duration(random.Int64N(int64(250 * time.Millisecond))))
		l.Daemon.Crash()
		load.Wait()
		l.http.CloseIdleConnections()

		if kill%4 == 1 && kill < *kills {
			kill++
			cmd := exec.Command(e2e.Binary(t), "serve", "--dir", l.Dir)
			cmd.Stderr = new(bytes.Buffer)
			must(t, cmd.Start())
			time.Sleep(time.Duration(random.Float64() * float64(startUp)))
			must(t, cmd.Process.Signal(os.Kill))
			if _ = cmd.Wait(); cmd.ProcessState.Exited() {
				t.Fatalf("the daemon did not start after a kill: %s", cmd.Stderr)
			}
		}
		began := time.Now()
		l.Start()
		startUp = time.Since(began)
		l.checkTickets()
	}
	l.checkRecords()
	l.watchCRL(url, &lastCRL)
	l.Run("audit", "verify")
	if t.Failed() {
		return
	}
	t.Logf("%d kills; %d certificates, %d revocations and %d accounts are all there; the CRL reached number %v",
		*kills, len(l.issued), len(l.revoked), len(l.accounts), lastCRL.Number)
}
