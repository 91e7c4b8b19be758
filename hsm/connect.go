package hsm

import (
	"cmp"
	"fmt"
	"runtime"
	"strings"
	"time"

	"github.com/miekg/pkcs11"
)

// maxStuck bounds the goroutines, and so the threads, left in a module that never answers:
// with this many more than one pool's worth, reconnecting waits for some to return.
const maxStuck = 4

// connect makes a pool whose keys have been checked, or gives up after the time-out.
func (t *Token) connect(restart bool) (*pool, error) {
	if n := int(t.inModule.Load()); n >= cmp.Or(t.maxSessions, defaultSessions)+maxStuck {
		return nil, fmt.Errorf("%d calls to it have not returned", n)
	}
	p := &pool{module: t.module, queue: make(chan *job, queueLength), ended: make(chan struct{}), replaced: make(chan struct{})}
	done := make(chan error, 1)
	t.spawn(func() { done <- t.fill(p, restart) })
	if err := t.module.await(done, t.closing, time.Now(), t.timeout); err != nil {
		p.end(err)
		return nil, err
	}
	return p, nil
}

// fill opens the sessions of p and starts their workers.
func (t *Token) fill(p *pool, restart bool) (err error) {
	begin := t.module.start
	if restart {
		begin = t.module.restart
	}
	if p.epoch, err = begin(); err != nil {
		return err
	}
	if err := t.module.enter(p.epoch); err != nil {
		return err
	}
	defer t.module.leave()
	if p.slot, err = findSlot(t.module.ctx, t.uri); err != nil {
		return err
	}
	sessions, err := t.openSessions(p)
	if err != nil {
		for _, s := range sessions {
			s.close()
		}
		return err
	}
	p.lane.open(len(sessions))
	for _, s := range sessions {
		p.workers.Add(1)
		t.spawn(func() {
			defer p.workers.Done()
			p.serve(s)
		})
	}
	return nil
}

// openSessions returns the sessions that it opened, with an error too.
func (t *Token) openSessions(p *pool) ([]*session, error) {
	first, err := openSession(t.module.ctx, p.slot)
	if err != nil {
		return nil, err
	}
	sessions := []*session{first}
	if err := p.failure(); err != nil {
		return sessions, err // given up on meanwhile, and so must not spend a PIN try
	}
	if err := t.credential.login(t.module, first); err != nil {
		return sessions, err
	}
	p.slot = first.slot
	for _, k := range t.keys.list() {
		if _, err := first.bind(k); err != nil && !k.destroyed.Load() {
			return sessions, err
		}
	}
	for want := t.poolSize(p.slot); len(sessions) < want; {
		s, err := openSession(t.module.ctx, p.slot)
		if is(err, pkcs11.CKR_SESSION_COUNT) {
			t.log.Warn("the token allows fewer sessions than wanted", "token", p.slot.label(), "sessions", len(sessions), "wanted", want)
			break
		}
		if err != nil {
			return sessions, err
		}
		sessions = append(sessions, s)
	}
	return sessions, nil
}

func (t *Token) poolSize(s slot) int {
	if t.maxSessions > 0 {
		return t.maxSessions
	}
	size := uint(defaultSessions)
	if s.isSoftHSM() {
		// It computes on our processors. Two at least, so that one slow call does not hold up the rest.
		size = min(size, uint(max(2, runtime.GOMAXPROCS(0))))
	}
	// Unless told otherwise, leave half of a stated limit to others. Zero means that there is no limit.
	for _, limit := range []uint{s.info.MaxSessionCount, s.info.MaxRwSessionCount} {
		if limit != 0 {
			size = min(size, max(1, limit/2))
		}
	}
	return int(size)
}

func (s slot) isSoftHSM() bool { return strings.HasPrefix(s.info.Model, "SoftHSM") }
