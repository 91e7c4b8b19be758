package metrics

import (
	"sync"
	"time"

	"github.com/epassca/epassca/internal/store"
)

// coarseCounts keeps a scraper from seeing when a holder registers or renews. With a program's log of its tickets, that
// moment would say who has which MBUN.
type coarseCounts struct {
	mu    sync.Mutex
	taken time.Time
	shown store.Counts
}

// of returns the counts as they were at most an hour ago, rounded down to tens.
func (c *coarseCounts) of(exact store.Counts, now time.Time) store.Counts {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now.Sub(c.taken).Abs() >= time.Hour {
		tens := func(n uint64) uint64 { return n / 10 * 10 }
		c.taken, c.shown = now, store.Counts{
			Certificates: tens(exact.Certificates), Revoked: tens(exact.Revoked), Accounts: tens(exact.Accounts), AuditEntries: tens(exact.AuditEntries),
		}
	}
	return c.shown
}
