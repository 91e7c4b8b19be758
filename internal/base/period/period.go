// Package period reads and writes lengths of time as operators type them.
package period

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

// Period is a length of time written as "5y", "90d", "12h", "5m" or "30s". Years are calendar years.
type Period struct {
	years int
	fixed time.Duration
}

// Years returns a period of n calendar years.
func Years(n int) Period { return Period{years: n} }

// Fixed returns a period of d.
func Fixed(d time.Duration) Period { return Period{fixed: d} }

// Parse reads a period from 1s to 100y.
func Parse(s string) (Period, error) {
	text := strings.ToLower(strings.TrimSpace(s))
	digits := strings.TrimRight(text, "ydhms ")
	n, err := strconv.Atoi(digits)
	unit := map[string]time.Duration{"y": 365 * day, "d": day, "h": time.Hour, "m": time.Minute, "s": time.Second}[strings.TrimSpace(text[len(digits):])]
	if err != nil || unit == 0 || n < 1 || time.Duration(n) > 100*365*day/unit {
		return Period{}, fmt.Errorf("%.40q is not a period: write a whole number and y, d, h, m (minutes) or s, from 1s to 100y", s)
	}
	if unit == 365*day {
		return Years(n), nil
	}
	return Fixed(time.Duration(n) * unit), nil
}

// After returns the time one period after t.
func (p Period) After(t time.Time) time.Time { return t.UTC().AddDate(p.years, 0, 0).Add(p.fixed) }

// Before returns the time one period before t.
func (p Period) Before(t time.Time) time.Time { return t.UTC().AddDate(-p.years, 0, 0).Add(-p.fixed) }

// Duration returns the period's length, with a year as 365.25 days.
func (p Period) Duration() time.Duration {
	return time.Duration(p.years)*(365*day+6*time.Hour) + p.fixed
}

func (p Period) String() string {
	switch {
	case p.years > 0:
		return fmt.Sprintf("%dy", p.years)
	case p.fixed%day == 0:
		return fmt.Sprintf("%dd", p.fixed/day)
	case p.fixed%time.Hour == 0:
		return fmt.Sprintf("%dh", p.fixed/time.Hour)
	case p.fixed%time.Minute == 0:
		return fmt.Sprintf("%dm", p.fixed/time.Minute)
	}
	return fmt.Sprintf("%ds", p.fixed/time.Second)
}

// IsZero reports whether the period is unset.
func (p Period) IsZero() bool { return p == Period{} }

// MarshalText implements encoding.TextMarshaler.
func (p Period) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Period) UnmarshalText(text []byte) (err error) {
	*p, err = Parse(string(text))
	return err
}
