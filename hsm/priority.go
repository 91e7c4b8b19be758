package hsm

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// spare is how many yielding calls may queue for a session, so that none idles between two calls.
	spare = 2
	// restFactor is how many calls' time the lane leaves to the others once it has been in their way.
	restFactor = 5
	// maxRest bounds that, however slow a key has seemed.
	maxRest = 2 * time.Second
	// quiet is how long a pause in the other calls has to be to end a rest.
	quiet = 100 * time.Millisecond
	// longWait is the wait at which the lane narrows even when it is alone, so that the next other call finds no long queue.
	longWait = 50 * time.Millisecond
)

// A lane admits a pool's yielding calls, which are OCSP's. All other calls go straight to the pool's queue.
//
// An order in that queue would not be enough, since a token that does one thing at a time has its own queue inside the
// module. Nor does a token say how much it does at once. So the lane goes by the clock: a call that took longer than its
// key needs has waited somewhere. If other calls were under way, the token is short, and the lane drops to one call at a
// time with a rest after each. While nothing waits, it widens to the sessions that others leave.
type lane struct {
	sessions int
	// Nobody is admitted from the last line while the first has a head.
	first, last line

	// Other calls. One is under way while these differ.
	begun, ended atomic.Uint64
	endedAt      atomic.Pointer[time.Time] // set before ended

	mu            sync.Mutex
	inside, width int
	admitted      uint64
	restUntil     time.Time
}

type line struct {
	head chan struct{} // held by the first caller in line; the others wait for it in order
	wake chan struct{} // tells that caller to look again
}

func (l *line) nudge() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// A yield is how a call gives way.
type yield struct {
	key  *pace
	last bool
}

// A pace is how long a key's signature takes when it need not wait, or zero before the first.
type pace struct{ atomic.Int64 }

// A passage is what a lane knew when it admitted a call.
type passage struct {
	at            time.Time
	first         bool // no other yielding call was inside
	number, ended uint64
}

func (l *lane) open(sessions int) {
	l.sessions, l.width = sessions, 1
	l.first = line{make(chan struct{}, 1), make(chan struct{}, 1)}
	l.last = line{make(chan struct{}, 1), make(chan struct{}, 1)}
}

// rest returns how long to wait before asking again, if the lane is resting. The caller holds mu.
func (l *lane) rest(now time.Time) time.Duration {
	rest := min(l.restUntil.Sub(now), quiet)
	if ended := l.ended.Load(); ended > 0 && ended == l.begun.Load() {
		rest = min(rest, quiet-now.Sub(*l.endedAt.Load()))
	}
	return rest
}

// enter returns false after patience, or once cancel is closed.
func (l *lane) enter(last bool, patience time.Duration, cancel <-chan struct{}) (passage, bool) {
	timer := time.NewTimer(patience)
	defer timer.Stop()
	mine := &l.last
	if !last {
		mine = &l.first
		defer l.last.nudge()
	}
	select {
	case mine.head <- struct{}{}:
		defer func() { <-mine.head }()
	case <-timer.C:
		return passage{}, false
	}
	for {
		l.mu.Lock()
		now := time.Now()
		rest := l.rest(now)
		if rest <= 0 && l.inside < l.width && (!last || len(l.first.head) == 0) {
			l.inside++
			l.admitted++
			p := passage{at: now, first: l.inside == 1, number: l.admitted, ended: l.ended.Load()}
			l.mu.Unlock()
			return p, true
		}
		l.mu.Unlock()
		var rested <-chan time.Time
		if rest > 0 {
			rested = time.After(rest)
		}
		select {
		case <-mine.wake:
		case <-rested:
		case <-cancel:
			return passage{}, false
		case <-timer.C:
			return passage{}, false
		}
	}
}

// leave ends a passage, and learns from it if its time tells of the key.
func (l *lane) leave(p passage, key *pace, telling bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.inside--
	l.first.nudge()
	l.last.nudge()
	if !telling {
		return
	}
	took, needs := time.Since(p.at), time.Duration(key.Load())
	shared := l.begun.Load() != p.ended
	// A call that had the token to itself shows the pace even if that has become slower.
	if alone := p.first && p.number == l.admitted && !shared; alone || needs == 0 || took < needs {
		needs = took
		key.Store(int64(took))
	}
	switch waited := took - needs; {
	case shared && waited > needs/2:
		l.width, l.restUntil = 1, time.Now().Add(min(restFactor*needs, maxRest))
	case waited > max(longWait, needs/2):
		l.width = max(1, l.width-1)
	case shared:
		ended := l.ended.Load() // first, so that it is not above begun
		l.width = max(1, min(l.width+1, l.sessions-max(1, int(l.begun.Load()-ended))))
	default:
		l.width = min(l.width+1, l.sessions+spare)
	}
}

// schedule is do for any call but the probe's. A call with a yield gives way to those without.
func (p *pool) schedule(yielding *yield, patience, limit time.Duration, f func(*session) error) (err error) {
	if yielding == nil {
		p.lane.begun.Add(1)
		defer func() {
			p.lane.endedAt.Store(new(time.Now()))
			p.lane.ended.Add(1)
		}()
	} else if passage, ok := p.lane.enter(yielding.last, patience, p.ended); ok {
		defer func() { p.lane.leave(passage, yielding.key, err == nil && !p.module.occupiedSince(passage.at)) }()
	} else if cause := p.failure(); cause != nil {
		return unavailable(cause)
	} else {
		return unavailable(errBusy)
	}
	if err = p.do(patience, limit, f); err == nil {
		p.answered.Store(new(time.Now()))
	}
	return err
}

// await returns the result of a job that a session took at start. Inside the module it may be queued behind each of the
// other sessions. So its limit runs from the token's latest answer to any call, up to one limit for each session.
func (p *pool) await(j *job, start time.Time, limit time.Duration) error {
	last := start.Add(time.Duration(p.lane.sessions-1) * limit)
	for {
		err := p.module.await(j.done, nil, start, limit)
		answered := p.answered.Load()
		if !errors.Is(err, errHung) || answered == nil || !answered.After(start) || !last.After(start) {
			return err
		}
		if start = *answered; start.After(last) {
			start = last
		}
	}
}
