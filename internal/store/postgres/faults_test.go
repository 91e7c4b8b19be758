package postgres

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/storetest"
	"github.com/epassca/epassca/internal/testkit/pgtest"
)

func register(s *Store, n int) error {
	c := storetest.Registration(n)
	return s.Commit(context.Background(), &c)
}

func eventually(t *testing.T, try func() error) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); try() != nil; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			must(t, try())
		}
	}
}

func TestCrashAndStandby(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	o := blank(t, server)
	// With this, the server would acknowledge commits that a crash loses.
	server.Exec(t, "", "ALTER ROLE epassca SET synchronous_commit = off")
	s := opened(t, Create, o)
	held, release, err := s.Hold(t.Context(), "lock")
	must(t, err)
	defer release()
	for n := range 20 {
		must(t, register(s, n))
	}
	server.Crash(t)
	<-held.Done()
	is(t, register(s, 20), store.ErrUnavailable)
	_, err = s.Heads(t.Context())
	is(t, err, store.ErrUnavailable)

	server.Restart(t)
	must(t, register(s, 20))
	counts, err := s.Counts(t.Context())
	if must(t, err); counts.Accounts != 21 {
		t.Errorf("%d accounts are left of 21", counts.Accounts)
	}

	server.Exec(t, "", "ALTER ROLE epassca SET default_transaction_read_only = on")
	_, err = Open(t.Context(), o)
	is(t, err, ErrNotPrimary)
	server.Exec(t, "", "ALTER ROLE epassca RESET ALL")
	server.RestartAsStandby(t)
	_, err = Open(t.Context(), o)
	is(t, err, ErrNotPrimary)
	_, err = s.Heads(t.Context())
	is(t, err, store.ErrUnavailable)
}

// The node's commit arrives and its answer does not. It must say that it does not know, and hold nobody up.
func TestCutOff(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	o, link := blank(t, server), server.NewLink(t)
	other := opened(t, Create, o)
	o.URL = link.URL(o.URL)
	s := opened(t, Open, o)
	held, release, err := s.Hold(t.Context(), "lock")
	must(t, err)
	defer release()
	must(t, register(s, 1))

	link.DropAnswers()
	var wg sync.WaitGroup
	outcomes := make([]error, 2)
	wg.Go(func() { outcomes[0] = register(s, 2) })
	wg.Go(func() { _, outcomes[1] = s.Heads(context.Background()) })
	must(t, register(other, 3))
	time.Sleep(100 * time.Millisecond)
	link.Cut()
	_, releaseOther, err := other.Hold(t.Context(), "lock")
	must(t, err)
	releaseOther()
	<-held.Done()
	wg.Wait()
	for _, err := range outcomes {
		if is(t, err, store.ErrUnavailable); errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%v looks as if the caller had given up", err)
		}
	}

	link.Mend()
	must(t, register(s, 4))
	eventually(t, func() error { _, err := s.Heads(t.Context()); return err })
}

// A change that the database itself rejects shares a transaction with good ones.
func rejectedAlone(t *testing.T, server *pgtest.Server) {
	s := opened(t, Create, blank(t, server))
	var batch []*write
	for n := range 5 {
		c := storetest.Registration(n)
		if n == 3 {
			c.Statuses = []store.Status{{Serial: c.Certificates[0].Serial, Revocation: store.Revocation{Reason: 1 << 40}}}
		}
		next, err := c.Next()
		must(t, err)
		change, err := encode(&c, next, nil)
		must(t, err)
		batch = append(batch, &write{change: change})
	}
	s.commit(t.Context(), batch)
	for n, w := range batch {
		_, err := s.Document(t.Context(), storetest.Fleeting, fmt.Sprint("ticket-", n))
		if spent := !errors.Is(err, store.ErrNotFound); spent != (n != 3) || spent != (w.err == nil) || errors.Is(w.err, store.ErrUnavailable) {
			t.Errorf("change %d: applied %v, error %v", n, spent, w.err)
		}
	}
}

// BenchmarkRegistration commits changes of a real registration's size, from 64 callers.
func BenchmarkRegistration(b *testing.B) {
	s := opened(b, Create, blank(b, pgtest.Start(b, pgtest.Durable)))
	random := func(n int) []byte {
		data := make([]byte, n)
		rand.Read(data)
		return data
	}
	b.SetParallelism(max(64/runtime.GOMAXPROCS(0), 1))
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			c := storetest.Registration(0)
			cert := &c.Certificates[0]
			cert.Serial, cert.MBUN, cert.DER = store.Serial(random(16)), rand.Text(), random(700)
			c.Accounts[0] = store.Account{Key: random(32), MBUNs: []string{cert.MBUN}, Sealed: random(1000)}
			c.Documents[0].Name = hex.EncodeToString(random(32))
			if err := s.Commit(b.Context(), &c); err != nil {
				b.Error(err)
			}
		}
	})
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "commits/s")
}
