package epass

import (
	"context"
	"sync"
	"time"

	"github.com/epassca/epassca/internal/serve/problem"
	"github.com/epassca/epassca/internal/serve/ratelimit"
)

// turns lets the requests for one name go one at a time. It only saves them from losing their commits to each other:
// what makes the count exact, across nodes too, is the guard's version.
type turns struct {
	mu      sync.Mutex
	waiting map[string]*turn
}

type turn struct {
	held  chan struct{}
	users int
}

// take refuses a request if maxPerName have the turn or wait for it. Nothing here knows whether the name exists.
func (t *turns) take(ctx context.Context, key string) (release func(), err error) {
	t.mu.Lock()
	mine := t.waiting[key]
	if mine == nil {
		if t.waiting == nil {
			t.waiting = map[string]*turn{}
		}
		mine = &turn{held: make(chan struct{}, 1)}
		t.waiting[key] = mine
	}
	if mine.users >= maxPerName {
		t.mu.Unlock()
		return nil, problem.RetryAfter(ratelimit.ErrBusy, time.Second)
	}
	mine.users++
	t.mu.Unlock()
	leave := func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if mine.users--; mine.users == 0 {
			delete(t.waiting, key)
		}
	}
	select {
	case mine.held <- struct{}{}:
		return func() { <-mine.held; leave() }, nil
	case <-ctx.Done():
		leave()
		return nil, ratelimit.ErrBusy
	}
}
