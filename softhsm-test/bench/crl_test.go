package bench

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/bolt"
	"github.com/epassca/epassca/internal/testkit/e2e"
)

// fillRevoked writes records of revoked certificates straight into the store. A CRL needs no more of them.
func (a *appliance) fillRevoked(n int) {
	db, err := bolt.Open(context.Background(), filepath.Join(a.Dir, "epassca.db"), nil)
	must(a.b, err)
	entry, now := []audit.Entry{{Action: "bench.fill"}}, time.Now().Truncate(time.Second)
	for at := 0; at < n; {
		issue, revoke := store.Change{Audit: entry}, store.Change{Audit: entry}
		for end := min(n, at+10_000); at < end; at++ {
			serial := append(binary.BigEndian.AppendUint32(nil, 0x4000_0000+uint32(at)), rand.Text()[:12]...)
			s := store.Status{Serial: store.Serial(serial), Issuer: "issuing-1", Partition: 1 + at/config.MaxPartitionSize, NotAfter: now.AddDate(5, 0, 0)}
			issue.Certificates = append(issue.Certificates, store.Certificate{Status: s, Profile: "epass", IssuedAt: now})
			s.Revocation = store.Revocation{At: now, Reason: 1}
			revoke.Statuses = append(revoke.Statuses, s)
		}
		must(a.b, errors.Join(db.Commit(a.b.Context(), &issue), db.Commit(a.b.Context(), &revoke)))
	}
	must(a.b, db.Close())
}

// BenchmarkFullCRL builds a CRL of a million entries while wrk asks OCSP. The peak is the daemon's resident memory
// since it started, pages of the mapped database included, through several builds and a download.
func BenchmarkFullCRL(b *testing.B) {
	const entries = 1_000_000
	a, s := start(b), samples{}
	ours, questions := a.PublicURL+"/ocsp", a.questions(a.population(), false)
	a.Stop()
	a.fillRevoked(entries)
	a.Start()
	size := len(a.verify(ours, questions)[0]) - 2
	for range 3 {
		calm := a.wrk(ours, questions, 64, size)
		var wg sync.WaitGroup
		wg.Go(func() { s.add("x-calm-ocsp", a.wrk(ours, questions, 64, size)/calm) })
		began := time.Now()
		a.Run("crl", "publish", "issuing-1-full")
		took := time.Since(began)
		wg.Wait()
		s.add("s-to-publish", took.Seconds())
	}
	der, err := e2e.Get(a.PublicURL + "/crl/issuing-1-full.crl")
	must(b, err)
	s.add("peak-MB", a.megabytes("VmHWM"))
	crl, err := x509.ParseRevocationList(der)
	must(b, err)
	if err := crl.CheckSignatureFrom(a.issuing); err != nil || len(crl.RevokedCertificateEntries) != entries {
		b.Fatalf("%d entries, %v", len(crl.RevokedCertificateEntries), err)
	}
	s.add("CRL-MB", float64(len(der))/1e6)
	s.report(b)
}

// BenchmarkRevocationToCRL measures the time from starting 'cert revoke' to finding the serial in its partition.
func BenchmarkRevocationToCRL(b *testing.B) {
	a, slowest := start(b), time.Duration(0)
	for _, cert := range a.population()[:10] {
		slowest = max(slowest, a.revocationToCRL(cert))
	}
	samples{"slowest-ms": {float64(slowest.Milliseconds())}}.report(b)
}
