package bench

import (
	"testing"
	"time"

	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/internal/testkit/pgtest"
)

// BenchmarkUpgrade has the first release register holders and sign each in once. It then times this release's first
// start, beside the time that the first release took to make those records.
func BenchmarkUpgrade(b *testing.B) {
	const accounts = 50_000
	for _, store := range []string{"bbolt", "postgres"} {
		b.Run(store, func(b *testing.B) {
			a, args := &appliance{Appliance: e2e.Blank(b), b: b}, []string{"--softhsm"}
			a.Program = e2e.FirstRelease(b)
			if store == "postgres" {
				server := pgtest.Start(b, pgtest.Durable)
				a.Env, args = []string{"EPASSCA_DATABASE_PASSWORD=" + server.Password}, append(args, "--database", server.NewDatabase(b))
			}
			a.Init(args...)
			a.Configure("epass", "rate_limit = 0")
			a.Start()
			a.addPrograms(1)
			a.loadFiles()
			var making float64
			var logins [][][]byte
			for range accounts / fillBatch {
				holders, registrations := a.newHolders(fillBatch)
				logins = nil
				for _, h := range holders {
					logins = append(logins, a.login(h))
				}
				registered, _ := a.drive(200, registrations)
				signedIn, _ := a.drive(200, logins)
				making += fillBatch/registered + fillBatch/signedIn
			}
			a.Stop()
			a.Program = ""
			a.Run("--version") // builds it
			began := time.Now()
			a.Start()
			took := time.Since(began).Seconds()
			a.drive(clients, logins[:1000])
			samples{"accounts/s": {accounts / took}, "x-time-to-make-them": {took / making}}.report(b)
		})
	}
}
