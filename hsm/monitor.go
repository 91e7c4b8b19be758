package hsm

import (
	"errors"
	"fmt"
	"time"
)

const (
	// probesPerTest is how many probes there are to each that uses a key, which a device may log or charge for.
	probesPerTest = 60
	retryInterval = 500 * time.Millisecond
	// closeTime is how long a reconnect waits for the old sessions to close.
	closeTime = 250 * time.Millisecond
)

// monitor probes the pool while it works and replaces it when it ends, until the Token is closed.
func (t *Token) monitor(p *pool) {
	for p != nil {
		t.watch(p)
		p = t.replace(p)
	}
}

// watch returns when p has ended.
func (t *Token) watch(p *pool) {
	ticker := time.NewTicker(t.probeEvery)
	defer ticker.Stop()
	for turn := 1; ; turn++ {
		select {
		case <-t.closing:
			p.end(errClosed)
			return
		case <-p.ended:
			return
		case <-ticker.C:
			// A failure ends the pool. A probe that finds every session busy proves nothing.
			_ = p.do(t.timeout, t.timeout, func(s *session) error { return t.probe(s, turn) })
		}
	}
}

// probe asks the token about itself. Now and then it uses a key, each in turn, since a token can answer and still not sign.
func (t *Token) probe(s *session, turn int) error {
	keys := t.keys.list()
	if len(keys) == 0 || turn%probesPerTest != 0 {
		return s.check()
	}
	k := keys[turn/probesPerTest%len(keys)]
	handle, err := s.bind(k)
	if err == nil {
		err = k.prove(s, handle)
	}
	if err != nil && !k.destroyed.Load() {
		return fmt.Errorf("probing key %x: %w", k.id, err)
	}
	return nil
}

// replace reconnects until that works. It returns nil if the Token is closed or its PIN is refused.
func (t *Token) replace(old *pool) *pool {
	log := t.log.With("token", old.slot.label())
	cause := old.cause
	t.awaitWorkers(old)
	if lost(cause) {
		// Callers wait for this one attempt rather than fail.
		p, err := t.connect(false)
		if lost(err) {
			p, err = t.connect(true)
		}
		if err == nil {
			t.state.Store(&state{pool: p})
			close(old.replaced)
			log.Warn("the token's sessions were lost and have been replaced", "cause", cause)
			return p
		}
		cause = err
	}
	t.state.Store(&state{err: unavailable(cause)})
	close(old.replaced)

	since, logged := time.Now(), ""
	for {
		select {
		case <-t.closing:
			return nil
		default:
		}
		if cause.Error() != logged {
			logged = cause.Error()
			log.Error("the token is unavailable", "cause", cause)
		}
		if t.credential.spent() != nil {
			return nil
		}
		select {
		case <-t.closing:
			return nil
		case <-time.After(retryInterval):
		}
		p, err := t.reconnect()
		if err == nil {
			t.state.Store(&state{pool: p})
			log.Info("the token is back", "after", time.Since(since).Round(time.Millisecond))
			return p
		}
		cause = err
		t.state.Store(&state{err: unavailable(cause)})
	}
}

// reconnect tries without a restart of the module first, because that ends other Tokens' sessions too.
func (t *Token) reconnect() (*pool, error) {
	p, err := t.connect(false)
	if err == nil || errors.Is(err, ErrPIN) || errors.Is(err, errHung) || errors.Is(err, errClosed) {
		return p, err
	}
	return t.connect(true)
}

// awaitWorkers lets the old sessions close first: the token may allow few, and may reuse their handles.
func (t *Token) awaitWorkers(p *pool) {
	done := make(chan struct{})
	go func() {
		p.workers.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(closeTime):
	}
}
