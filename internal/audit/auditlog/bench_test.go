package auditlog

import (
	"fmt"
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
)

// BenchmarkLog reads a log in which every other entry issues an epass, as registrations make it.
func BenchmarkLog(b *testing.B) {
	r := newRig(b)
	pub := r.Issue(b).PublicKey
	for batch := range 10 {
		var change store.Change
		for i := range 1000 {
			c, err := r.CA.SignEpass(b.Context(), fmt.Sprintf("%016x%016x", batch, i), pub)
			catest.Must(b, err)
			change.Certificates, change.Audit = append(change.Certificates, c), append(change.Audit, r.CA.IssueEntry(b.Context(), c))
		}
		catest.Must(b, r.CA.Commit(b.Context(), &change))
		r.pad(r.Store, 1000)
	}
	size, export := r.seal().Size, r.export(r.Store)
	for name, read := range map[string]func(){
		"start":   func() { catest.Must(b, r.sealer.Recheck(b.Context())); r.seal() },
		"online":  func() { expect(b, "")(r.sealer.Verify(b.Context(), r.trust, quiet)) },
		"offline": func() { expect(b, "")(VerifyExport(b.Context(), strings.NewReader(export), r.trust)) },
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				read()
			}
			b.ReportMetric(float64(size)*float64(b.N)/b.Elapsed().Seconds(), "entries/s")
		})
	}
}
