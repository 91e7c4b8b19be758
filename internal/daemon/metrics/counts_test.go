package metrics

import (
	"testing"
	"time"

	"github.com/epassca/epassca/internal/store"
)

func TestCountsMoveHourlyAndInTens(t *testing.T) {
	var c coarseCounts
	start, all := time.Now(), func(n uint64) store.Counts {
		return store.Counts{Certificates: n, Revoked: n, Accounts: n, AuditEntries: n}
	}
	for _, step := range []struct {
		after       time.Duration
		exact, want uint64
	}{{0, 19, 10}, {time.Second, 20, 10}, {59 * time.Minute, 500, 10}, {time.Hour, 507, 500}} {
		if got := c.of(all(step.exact), start.Add(step.after)); got != all(step.want) {
			t.Errorf("after %s, %d is shown as %+v", step.after, step.exact, got)
		}
	}
}
