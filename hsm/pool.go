package hsm

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
)

// queueLength is how many calls wait in a pool's queue. Further ones wait, also in order, to enter it.
const queueLength = 256

// A pool is one connection to the token: some sessions, each with a goroutine that serves one queue.
// A call into C cannot be interrupted, so callers never make one themselves. The first failure ends
// the whole pool, and the Token makes another.
type pool struct {
	module  *module
	epoch   uint64
	slot    slot
	queue   chan *job
	workers sync.WaitGroup
	lane    lane
	// answered is when a call last succeeded. A probe does not count: it may be answered while every signature hangs.
	answered atomic.Pointer[time.Time]

	once     sync.Once
	ended    chan struct{}
	cause    error         // why it ended; set before ended closes
	replaced chan struct{} // closed once the first attempt to reconnect is over
}

// A job is taken by a worker or withdrawn by its caller, whichever comes first.
type job struct {
	run     func(*session) error
	done    chan error
	queued  time.Time
	started atomic.Int64 // 0 while queued, then withdrawn or how long it waited
}

const withdrawn = -1

func (p *pool) end(cause error) {
	p.once.Do(func() {
		p.cause = cause
		close(p.ended)
	})
}

// failure returns why the pool ended, or nil while it works.
func (p *pool) failure() error {
	select {
	case <-p.ended:
		return p.cause
	default:
		return nil
	}
}

func (p *pool) serve(s *session) {
	for p.failure() == nil {
		select {
		case j := <-p.queue:
			if j.started.CompareAndSwap(0, int64(time.Since(j.queued))+1) {
				j.done <- p.execute(s, j)
			}
		case <-p.ended:
		}
	}
	if p.module.enter(p.epoch) == nil {
		s.close()
		p.module.leave()
	}
}

// execute runs a job. A *fault.Error from it is an answer; any other error is the token's failure.
func (p *pool) execute(s *session, j *job) error {
	err := p.module.enter(p.epoch)
	if err == nil {
		err = j.run(s)
		p.module.leave()
	}
	if err == nil || isAnswer(err) {
		return err
	}
	p.end(err)
	return unavailable(err)
}

func isAnswer(err error) bool {
	_, ok := err.(*fault.Error) //nolint:errorlint // a fault that has been wrapped is a failure
	return ok
}

// do runs f on a session. It waits at most patience for one, and at most limit for f, not counting
// the time for which the module is occupied.
// After an error f may still be running, so the caller must not touch what f writes.
func (p *pool) do(patience, limit time.Duration, f func(*session) error) error {
	j := &job{run: f, done: make(chan error, 1), queued: time.Now()}
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case p.queue <- j:
		select {
		case err := <-j.done:
			return err
		case <-p.ended:
		case <-timer.C:
		}
	case <-p.ended:
	case <-timer.C:
	}
	if j.started.CompareAndSwap(0, withdrawn) {
		if cause := p.failure(); cause != nil {
			return unavailable(cause)
		}
		return unavailable(errBusy)
	}
	err := p.await(j, j.queued.Add(time.Duration(j.started.Load())), limit)
	if !errors.Is(err, errHung) {
		return err
	}
	p.end(err)
	return unavailable(err)
}

func hung(limit time.Duration) error { return fmt.Errorf("%w within %v", errHung, limit) }
