// Package tally counts each program's registrations, too coarsely to tie an MBUN to a program.
//
// The audit log says when each MBUN was made, so a count that moved with each registration would name its program.
// These counts move only once Batch registrations of all programs have gathered, and are rounded down to Step.
// They are kept in memory, for one node.
package tally

import (
	"maps"
	"sync"
	"time"
)

// The coarseness of the counts.
const (
	Batch = 50
	Step  = 10
)

// Tally is safe for concurrent use. Its zero value is ready.
type Tally struct {
	mu           sync.Mutex
	exact, shown map[string]uint64
	total        uint64
	refused      map[string]time.Time
}

// Add counts one registration.
func (t *Tally) Add(program string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.exact == nil {
		t.exact = map[string]uint64{}
	}
	t.exact[program]++
	t.total++
	if t.total%Batch == 0 {
		t.shown = maps.Clone(t.exact)
	}
}

// Refuse notes that a program's quota has refused a registration. No MBUN came of that, so it need not be coarse.
func (t *Tally) Refuse(program string, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.refused == nil {
		t.refused = map[string]time.Time{}
	}
	t.refused[program] = now
}

// Report is what may be shown of one program.
type Report struct {
	// Registrations are those since the node started.
	Registrations uint64 `json:"registrations"`
	// QuotaReached is set if the quota has refused one on this day, in UTC.
	QuotaReached bool `json:"quota_reached"`
}

// Of reports on a program.
func (t *Tally) Of(program string, now time.Time) Report {
	t.mu.Lock()
	defer t.mu.Unlock()
	const day = 24 * time.Hour
	return Report{t.shown[program] / Step * Step, t.refused[program].Truncate(day).Equal(now.Truncate(day))}
}
