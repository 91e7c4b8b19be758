package program

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/netip"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// allowance is so many tries in a window. While tries go on, each window is growth times the last, up to a day.
type allowance struct {
	name   string
	tries  int
	window time.Duration
	growth int
	// memory is how long after its window a count is kept.
	memory time.Duration
}

const day = 24 * time.Hour

var (
	perRecord = allowance{name: "record", tries: 5, window: 15 * time.Minute, growth: 4, memory: 7 * day}
	perClient = allowance{name: "client", tries: 20, window: time.Hour, growth: 1}
	// perPerson counts successes, so that one set of right answers cannot draw epasses without end.
	perPerson = allowance{name: "tickets", tries: 10, window: time.Hour, growth: 1}
)

// tally is the tries in the present window.
type tally struct {
	Count  int           `json:"count"`
	Window time.Duration `json:"window"`
	Ends   time.Time     `json:"ends"`
}

// counter is an allowance for one record, client or person.
type counter struct {
	allowance
	key string
}

// counter hashes with a key, so that the store holds neither addresses nor the numbers that people typed.
func (ap *AccessPoint) counter(a allowance, of string) counter {
	mac := hmac.New(sha256.New, ap.tallyKey)
	mac.Write([]byte(of))
	return counter{a, "tally/" + a.name + "/" + hex.EncodeToString(mac.Sum(nil))}
}

func (ap *AccessPoint) clientCounter(r *http.Request) counter {
	address := ap.config.ClientAddress(r).Unmap().WithZone("")
	if address.Is6() {
		address = netip.PrefixFrom(address, 64).Masked().Addr() // all of it is one subscriber's
	}
	return ap.counter(perClient, address.String())
}

// recordCounter ignores case, accents, punctuation and leading zeros, in case the program's own look-up does.
func (ap *AccessPoint) recordCounter(answer string) counter {
	folded := strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, norm.NFKD.String(answer))
	return ap.counter(perRecord, strings.TrimLeft(folded, "0"))
}

// throttled is errThrottled with the time to wait.
type throttled struct{ wait time.Duration }

func (throttled) Error() string { return errThrottled.Message }
func (throttled) Unwrap() error { return errThrottled }

func (c *change) charge(k counter) error {
	var t tally
	if c.get(k.key, &t); !c.now.Before(t.Ends) {
		window := min(max(k.window, t.Window*time.Duration(k.growth)), day)
		t = tally{Window: window, Ends: c.now.Add(window)}
	}
	if t.Count >= k.tries {
		return throttled{t.Ends.Sub(c.now)}
	}
	t.Count++
	c.put(k.key, t, t.Ends.Add(k.memory))
	return nil
}

func (c *change) refund(k counter) {
	var t tally
	if c.get(k.key, &t) && t.Count > 0 {
		t.Count--
		c.put(k.key, t, t.Ends.Add(k.memory))
	}
}

// guess counts a try before check judges it, so parallel guesses get no more tries than serial ones. A try that was
// right, or that could not be judged, is given back.
func (ap *AccessPoint) guess(ctx context.Context, check func() error, counters ...counter) error {
	err := ap.update(ctx, func(c *change) error {
		for _, k := range counters {
			if err := c.charge(k); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	verdict := check()
	if isAny(verdict, ErrNoMatch, errBadCode) || ctx.Err() != nil {
		return verdict
	}
	err = ap.update(ctx, func(c *change) error {
		for _, k := range counters {
			if verdict == nil && k.allowance == perRecord {
				c.remove(k.key)
			} else {
				c.refund(k)
			}
		}
		return nil
	})
	if verdict != nil {
		return verdict
	}
	return err
}
