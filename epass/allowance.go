package epass

import (
	"time"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/serve/problem"
)

const (
	oneDay = 24 * time.Hour
	// recoveriesPerDay is for the code, and again for the answers. Whoever has the password can spend either only by
	// replacing it with a secret of their own, and the other way stays open.
	recoveriesPerDay = 10
)

// allowance counts the certificates that an account got in one way, within a day of the first of them.
type allowance struct {
	Since int64 `json:"since"`
	Used  int   `json:"used"`
}

// wait returns how long it is until one more may be spent. A day that begins far in the future was set by a clock
// that had jumped ahead.
func (a allowance) wait(now time.Time, most int) time.Duration {
	left := time.Unix(a.Since, 0).Add(oneDay).Sub(now)
	if a.Used < most || left > 2*oneDay {
		return 0
	}
	return max(left, 0)
}

func (a *allowance) spend(now time.Time, most int, what, hint string) error {
	if wait := a.wait(now, most); wait > 0 {
		return problem.RetryAfter(fault.New(fault.TooMany, "daily-limit", "this epass has had %d %s in one day", a.Used, what).WithHint("%s", hint), wait)
	}
	if a.wait(now, 0) == 0 {
		*a = allowance{Since: now.Unix()}
	}
	a.Used++
	return nil
}
