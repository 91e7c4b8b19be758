package ocsp

import (
	"sync/atomic"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
)

// The bounds on requests that wait for a signature. Past them the answer is tryLater.
const (
	maxWaiting = 256
	maxWait    = 2 * time.Second
)

var errBusy = fault.New(fault.Unavailable, "busy", "too many requests are waiting for a signature")

// gate lets a few requests at the token at a time. Package hsm then has those few yield to its other work.
type gate struct {
	inside  chan struct{}
	waiting atomic.Int32
}

func newGate(width int) *gate { return &gate{inside: make(chan struct{}, width)} }

func (g *gate) enter() bool {
	select {
	case g.inside <- struct{}{}:
		return true
	default:
	}
	defer g.waiting.Add(-1)
	if g.waiting.Add(1) > maxWaiting {
		return false
	}
	timer := time.NewTimer(maxWait)
	defer timer.Stop()
	select {
	case g.inside <- struct{}{}:
		return true
	case <-timer.C:
		return false
	}
}

func (g *gate) leave() { <-g.inside }

func (g *gate) idle() bool { return len(g.inside) == 0 }
