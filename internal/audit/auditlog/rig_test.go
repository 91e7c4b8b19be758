package auditlog

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/bolt"
	"github.com/epassca/epassca/internal/testkit/catest"
)

type rig struct {
	*catest.Fixture
	t      testing.TB
	sealer *Sealer
	trust  Trust
	// good and revoked are certificates in the signed log.
	good, revoked store.Serial
}

// newRig signs a log of more than one block.
func newRig(t testing.TB) *rig {
	r := &rig{Fixture: catest.New(t), t: t}
	r.sealer, r.trust.Roots = r.sealerOn(r.Store, filepath.Join(t.TempDir(), WitnessFile)), [][]byte{r.CA.Anchors()[0].Raw}
	catest.Must(t, r.sealer.Setup(t.Context(), r.Seed))
	r.good, r.revoked = store.SerialOf(r.Issue(t).SerialNumber), store.SerialOf(r.Issue(t).SerialNumber)
	for _, reason := range []ca.Reason{ca.CertificateHold, ca.RemoveFromCRL, ca.Superseded} {
		_, _, err := r.CA.SetStatus(t.Context(), r.revoked, reason)
		catest.Must(t, err)
	}
	r.pad(r.Store, 1100)
	r.seal()
	return r
}

func (r *rig) sealerOn(s store.Backend, witness string) *Sealer {
	sealer := NewSealer(Options{Store: store.Restrict(s), Token: r.Token, CA: r.CA, Log: slog.New(slog.DiscardHandler), Algorithm: hsm.P256, Witness: witness})
	counts, err := s.Counts(r.t.Context())
	catest.Must(r.t, err)
	sealer.Start(counts.AuditEntries)
	return sealer
}

func (r *rig) pad(s store.Backend, n int) {
	var change store.Change
	for i := range n {
		change.Audit = append(change.Audit, audit.New(r.t.Context(), r.CA.Now(), "test.pad", audit.Detail{"n": fmt.Sprint(i, " <é>")}))
	}
	catest.Must(r.t, s.Commit(r.t.Context(), &change))
}

func (r *rig) seal() *Checkpoint {
	r.t.Helper()
	c, err := r.sealer.Seal(r.t.Context())
	catest.Must(r.t, err)
	return c
}

func (r *rig) export(s store.Backend) string {
	var b bytes.Buffer
	catest.Must(r.t, Export(r.t.Context(), s, &b, false))
	return b.String()
}

// edited returns a copy of the database after edit has been at its file.
func (r *rig) edited(edit func(tx *bbolt.Tx) error) store.Backend {
	data, err := os.ReadFile(r.Config.Path(r.Config.Database.Path))
	catest.Must(r.t, err)
	path := filepath.Join(r.t.TempDir(), "db")
	catest.Must(r.t, os.WriteFile(path, bytes.TrimRight(data, "\x00"), 0o600))
	catest.Must(r.t, os.Truncate(path, int64(len(data))))
	db, err := bbolt.Open(path, 0o600, nil)
	catest.Must(r.t, err)
	catest.Must(r.t, db.Update(edit))
	catest.Must(r.t, db.Close())
	s, err := bolt.Open(r.t.Context(), path, nil)
	catest.Must(r.t, err)
	r.t.Cleanup(func() { catest.Must(r.t, s.Close()) })
	return s
}

func key(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

func quiet(int, int) {}

// expect wants a problem that says want, or for "" none.
func expect(t testing.TB, want string) func(Report, error) Report {
	return func(report Report, err error) Report {
		t.Helper()
		if err != nil || report.OK != (want == "") || !strings.Contains(fmt.Sprint(report.Problems), want) {
			t.Errorf("want %q, got %+v, %v", want, report.Problems, err)
		}
		return report
	}
}
