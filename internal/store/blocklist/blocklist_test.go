package blocklist_test

import (
	"context"
	"testing"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/blocklist"
	"github.com/epassca/epassca/internal/testkit/catest"
)

type counted struct {
	store.Backend
	read int
}

func (c *counted) StatusLog(ctx context.Context, after uint64, limit int) ([]store.Status, error) {
	log, err := c.Backend.StatusLog(ctx, after, limit)
	c.read += len(log)
	return log, err
}

func TestCatchUpReadsEveryPageAndKeepsItsPlace(t *testing.T) {
	f := catest.New(t)
	cert := f.Issue(t)
	last, err := f.Store.Certificate(t.Context(), store.SerialOf(cert.SerialNumber))
	catest.Must(t, err)
	change := store.Change{Audit: []audit.Entry{f.CA.IssueEntry(t.Context(), last)}}
	for i := range store.MaxPage {
		filler := last
		filler.Serial += store.Serial([]byte{byte(i >> 8), byte(i)})
		change.Certificates = append(change.Certificates, filler)
		filler.Revocation = store.Revocation{At: f.CA.Now(), Reason: int(ca.Superseded)}
		change.Statuses = append(change.Statuses, filler.Status)
	}
	last.Revocation = store.Revocation{At: f.CA.Now(), Reason: int(ca.KeyCompromise)}
	change.Statuses = append(change.Statuses, last.Status)
	catest.Must(t, f.CA.Commit(t.Context(), &change))

	for _, want := range []int{store.MaxPage + 1, 1} {
		db := &counted{Backend: f.Store}
		catest.Must(t, blocklist.CatchUp(t.Context(), db, ca.BuiltIn))
		if block, err := blocklist.Of(t.Context(), db, cert.PublicKey); err != nil || block.Serial != last.Serial.String() || db.read != want {
			t.Errorf("%+v after reading %d: %v", block, db.read, err)
		}
	}
}
