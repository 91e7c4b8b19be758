// Package hsm keeps keys in a PKCS#11 token and uses them there. It pools sessions, checks every
// signature, and reconnects by itself after a fault. See docs/token.md.
package hsm

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
)

const (
	defaultTimeout  = 5 * time.Second
	defaultSessions = 8
	sessionLimit    = 256
)

// Config says which token to open and how.
type Config struct {
	URI URI
	// PIN may be empty for a token that needs no login or has its own keypad. Any other then gives ErrPIN, at no cost
	// in tries.
	PIN string
	// SoftHSMDir, if set, is a directory made by CreateSoftHSM. The URI then need not name a module.
	SoftHSMDir string
	// MaxSessions bounds the calls that are in the token at once, up to 256.
	// Zero means 8, or for SoftHSM one a processor, from 2 to 8.
	MaxSessions int
	// Timeout bounds the wait for a session, and then the token's answer. Zero means 5 seconds.
	Timeout time.Duration
	// ProbeInterval is how often the token is asked whether it is well. Every 60th time, one key is also tested.
	// Zero means a second.
	ProbeInterval time.Duration
	// Wrappable makes new keys extractable, though still sensitive, for a token whose backups need that.
	Wrappable bool
	// AcceptKey is asked about a new key that is wrappable, or that the token has left copyable, modifiable or with an
	// added usage. The attributes are named as in PKCS#11. After an error the key is destroyed. With nil, an added
	// usage is refused.
	AcceptKey func(id []byte, label string, attributes []string) error
	// Log hears when the token goes and comes back. Nil discards.
	Log *slog.Logger
}

// Token is an open token. It and its keys are safe for concurrent use.
type Token struct {
	uri         URI
	softHSMDir  string
	maxSessions int
	timeout     time.Duration
	probeEvery  time.Duration
	wrappable   bool
	acceptKey   func([]byte, string, []string) error
	log         *slog.Logger
	module      *module
	credential  *credential
	identity    string

	state atomic.Pointer[state] // written by Open, then by the monitor alone
	keys  keyring
	// changing makes the check that an id is free and the making of its key one step.
	changing sync.RWMutex
	// discarded holds the ids of failed generations, until what they left is destroyed.
	discarded sync.Map

	// Every goroutine that may be inside the module is counted, since it must outlive them.
	goroutines sync.WaitGroup
	inModule   atomic.Int32

	closeOnce sync.Once
	closing   chan struct{}
	released  chan struct{}
}

// A state has either a pool or the reason why there is none.
type state struct {
	pool *pool
	err  error
}

// Open connects to the one token that the URI names and logs in. The PIN is tried once.
func Open(c Config) (*Token, error) {
	if c.MaxSessions < 0 || c.MaxSessions > sessionLimit {
		return nil, fault.New(fault.Invalid, "token-config", "the number of token sessions must be from 1 to %d", sessionLimit)
	}
	if c.Timeout < 0 || c.ProbeInterval < 0 {
		return nil, fault.New(fault.Invalid, "token-config", "the token's time-out and probe interval must not be negative")
	}
	path, err := modulePath(c.URI, c.SoftHSMDir)
	if err != nil {
		return nil, err
	}
	t := &Token{
		uri: c.URI, maxSessions: c.MaxSessions, timeout: cmp.Or(c.Timeout, defaultTimeout),
		probeEvery: cmp.Or(c.ProbeInterval, time.Second), wrappable: c.Wrappable, acceptKey: c.AcceptKey,
		log:     cmp.Or(c.Log, slog.New(slog.DiscardHandler)),
		closing: make(chan struct{}), released: make(chan struct{}),
	}
	t.credential = &credential{pin: c.PIN, log: t.log}
	if c.SoftHSMDir != "" {
		if t.softHSMDir, err = checkSoftHSMDir(c.SoftHSMDir); err != nil {
			return nil, err
		}
	}
	if t.module, err = acquire(path, t.softHSMDir, c.URI.attrs["module-init"]); err != nil {
		return nil, err
	}
	p, err := t.connect(false)
	if err != nil {
		_ = t.Close() // err says more
		if !isAnswer(err) {
			err = unavailable(err)
		}
		return nil, err
	}
	if p.slot.noLogin {
		t.log.Warn("the token is used without a login, so no PIN protects its keys", "token", p.slot.label())
	}
	info := p.slot.info
	t.identity = fmt.Sprintf("%s (%s, serial %s)", p.slot.label(), unpadded(info.Model), unpadded(info.SerialNumber))
	t.state.Store(&state{pool: p})
	t.goroutines.Go(func() { t.monitor(p) })
	return t, nil
}

// Identity gives the label, model and serial number that the token had when it was opened.
func (t *Token) Identity() string { return t.identity }

// Close ends the sessions once the calls in flight have returned. If one hangs, Close reports that
// after the time-out, and the module is finalised whenever the call does return.
func (t *Token) Close() error {
	t.closeOnce.Do(func() {
		close(t.closing)
		go func() {
			t.goroutines.Wait()
			t.module.release()
			close(t.released)
		}()
	})
	select {
	case <-t.released:
		return nil
	case <-time.After(t.timeout):
		return unavailable(hung(t.timeout))
	}
}

// Ready returns nil if the token worked when last used, which is a probe interval ago at most,
// and otherwise an error that matches ErrUnavailable. It does not call the token.
func (t *Token) Ready() error {
	_, err := t.current()
	return err
}

// current returns the pool. It may have lost its sessions and be about to be replaced.
func (t *Token) current() (*pool, error) {
	select {
	case <-t.closing:
		return nil, unavailable(errClosed)
	default:
	}
	s := t.state.Load()
	if s.err != nil {
		return nil, s.err
	}
	if cause := s.pool.failure(); cause != nil && !lost(cause) {
		return nil, unavailable(cause)
	}
	return s.pool, nil
}

// call runs f on a session, and once more on a new one if the first was merely lost.
// It returns the pool that answered, for a caller that finds the answer wrong.
func call[T any](t *Token, limit time.Duration, f func(*session) (T, error)) (T, *pool, error) {
	return callAt(t, nil, limit, f)
}

// callAt is call, which yields to other calls if told how.
func callAt[T any](t *Token, yielding *yield, limit time.Duration, f func(*session) (T, error)) (T, *pool, error) {
	var none T
	for retried := false; ; retried = true {
		p, err := t.current()
		if err != nil {
			return none, nil, err
		}
		var result T
		err = p.schedule(yielding, t.timeout, limit, func(s *session) (err error) {
			result, err = f(s)
			return err
		})
		if err == nil {
			return result, p, nil
		}
		if retried || !errors.Is(err, ErrUnavailable) || !lost(err) {
			return none, nil, err
		}
		select {
		case <-p.replaced:
		case <-t.closing:
		case <-time.After(t.timeout):
			return none, nil, err
		}
	}
}

// spawn starts a goroutine that may call the module.
func (t *Token) spawn(f func()) {
	t.inModule.Add(1)
	t.goroutines.Go(func() {
		defer t.inModule.Add(-1)
		f()
	})
}
