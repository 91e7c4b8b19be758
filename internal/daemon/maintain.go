package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/protocol/holderapi"
)

const (
	maintenanceInterval = time.Minute
	maintenanceRetry    = 3 * time.Second
	// clockJump is the least disagreement between the wall clock and the monotonic one that counts as a jump.
	clockJump = 5 * time.Second
	// pruneMargin keeps spent tickets past their expiry, so that a clock that goes back cannot revive one.
	pruneMargin = time.Hour
	pruneWindow = 2 * holderapi.MaxTicketLifetime
)

func (a *Appliance) maintain(ctx context.Context, identity *tlsIdentity) error {
	return errors.Join(a.CA.Maintain(ctx), identity.refresh(ctx))
}

// keepMaintaining renews what is due each minute, and at once when a revocation, a rollover or a jump of the clock may
// have made it due.
func (a *Appliance) keepMaintaining(ctx context.Context, identity *tlsIdentity) {
	wake := make(chan struct{}, 1)
	a.CA.Watch(func(e ca.Event) {
		if e.Hierarchy || identity.among(e.Serials) {
			select {
			case wake <- struct{}{}:
			default:
			}
		}
	})
	interval := min(maintenanceInterval, a.Config.OCSP.ResponderValidity.Duration()/8)
	began, logged := time.Now(), ""
	clock := newClockWatch(a.CA.Now())
	for due := began; ; {
		select {
		case <-ctx.Done():
			return
		case <-wake:
			due = began
		case <-time.After(time.Second):
		}
		jump, cutoff := clock.read(a.CA.Now(), time.Since(began))
		if jump != 0 {
			a.log.Warn("the clock jumped", "by", jump)
		} else if time.Now().Before(due) && cutoff.IsZero() {
			continue
		}
		err := a.maintain(ctx, identity)
		if !cutoff.IsZero() {
			err = errors.Join(err, a.Store.Prune(ctx, cutoff))
		}
		if err == nil {
			due, logged = time.Now().Add(interval), ""
		} else if due = time.Now().Add(min(interval, maintenanceRetry)); ctx.Err() == nil && err.Error() != logged {
			logged = err.Error()
			a.log.Error("maintenance failed", "error", err)
		}
	}
}

// clockWatch compares the wall clock with the time that has really passed.
type clockWatch struct {
	last, earliest time.Time
	lastAt, opened time.Duration
}

func newClockWatch(now time.Time) *clockWatch { return &clockWatch{last: now, earliest: now} }

// read takes the wall clock and the time since newClockWatch. It returns how far the clock has jumped since the last
// reading, and at the end of each pruneWindow a cutoff for pruning.
//
// The cutoff follows the earliest reading of the window. A clock that runs ahead for less than that prunes nothing
// early, and one that does so for longer has outlasted every ticket that was spent before.
func (c *clockWatch) read(now time.Time, elapsed time.Duration) (jump time.Duration, cutoff time.Time) {
	if jump = (now.Sub(c.last) - (elapsed - c.lastAt)).Round(time.Second); jump.Abs() < clockJump {
		jump = 0
	}
	if c.last, c.lastAt = now, elapsed; now.Before(c.earliest) {
		c.earliest = now
	}
	if elapsed-c.opened >= pruneWindow {
		cutoff, c.earliest, c.opened = c.earliest.Add(-pruneMargin), now, elapsed
	}
	return jump, cutoff
}
