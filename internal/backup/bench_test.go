package backup

import (
	"fmt"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/bolt"
	"github.com/epassca/epassca/internal/store/storetest"
	"github.com/epassca/epassca/internal/testkit/catest"
)

// BenchmarkRoundTrip backs up and restores b.N holders, each with a certificate, an account and two audit entries.
// Choose the population with -benchtime 100000x.
func BenchmarkRoundTrip(b *testing.B) {
	var source store.Backend
	ctx, s, n := b.Context(), newSource(b, func(made store.Backend) { source = made }), 0
	var change store.Change
	commit := func() {
		catest.Must(b, source.Commit(ctx, &change))
		change = store.Change{}
	}
	for b.Loop() {
		r := storetest.Registration(n)
		r.Certificates[0].Serial, r.Certificates[0].DER = store.Serial(holderapi.Random(16)), make([]byte, 700)
		r.Accounts[0].Key, r.Accounts[0].Sealed = holderapi.Random(32), make([]byte, 1100)
		entry := audit.New(ctx, storetest.Epoch, "test.write", audit.Detail{"filler": fmt.Sprintf("%0150d", n)})
		change.Certificates, change.Accounts = append(change.Certificates, r.Certificates...), append(change.Accounts, r.Accounts...)
		change.Audit = append(change.Audit, entry, entry)
		if n++; n%10_000 == 0 {
			commit()
		}
	}
	commit()
	stage := func(name string, run func() error) {
		runtime.GC()
		runtime.GC() // the second empties the pools of pages that filling left
		start, done, peak := time.Now(), make(chan error), uint64(0)
		go func() { done <- run() }()
		for {
			select {
			case err := <-done:
				catest.Must(b, err)
				b.ReportMetric(float64(n)/time.Since(start).Seconds(), name+"-holders/s")
				b.ReportMetric(float64(peak)/1e6, name+"-heap-MB")
				return
			case <-time.After(20 * time.Millisecond):
				var m runtime.MemStats
				runtime.ReadMemStats(&m)
				peak = max(peak, m.HeapAlloc)
			}
		}
	}
	file, err := os.Create(s.Config.Path("backup"))
	catest.Must(b, err)
	defer file.Close()
	db, err := bolt.Create(s.Config.Path("restored"))
	catest.Must(b, err)
	defer db.Close()
	stage("backup", func() error { return s.Write(ctx, file) })
	stage("restore", func() error {
		f, err := Open(ctx, file, s.Token, nil)
		if err != nil {
			return err
		}
		return db.Import(ctx, f.Records(ctx))
	})
	b.ReportMetric(0, "ns/op")
}
