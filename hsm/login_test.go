package hsm_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/hsm"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func TestOpenTriesAWrongPINOnce(t *testing.T) {
	t.Parallel()
	c, shim := softhsmtest.NewFaultyToken(t)
	shim.LimitPIN(2, 0)
	for _, step := range []struct {
		pin, message string
		logins       int
	}{{"", "no PIN", 0}, {"guess one", "wrong", 1}, {"guess two", "wrong", 2}, {c.PIN, "locked", 2}} {
		c.PIN = step.pin
		_, err := hsm.Open(c)
		wantCode(t, err, "token-pin")
		if n := shim.Counts(); !strings.Contains(err.Error(), step.message) || strings.Contains(err.Error(), "guess") ||
			n.Logins != step.logins || n.Sessions != 0 {
			t.Errorf("PIN %q: got %v and %+v", step.pin, err, n)
		}
	}
}

func TestAWrongPINCannotRideOnAnotherLogin(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	c := r.config
	c.PIN = "something else"
	_, err := hsm.Open(c)
	wantCode(t, err, "token-pin")
	check(t, r.use(t))
}

func TestAChangedPINIsTriedOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(r *rig) { r.LimitPIN(5, 0) })
	r.ChangePIN()
	r.LoseSessions()
	r.wantDown(t)
	r.Heal()
	time.Sleep(severalRetries)
	r.wantDown(t)
	if err := sign(t, r.signer); !errors.Is(err, hsm.ErrPIN) || r.Counts().Logins != 2 {
		t.Errorf("got %v after %d logins", err, r.Counts().Logins)
	}
}

func TestReconnectingKeepsTheFinalTry(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(r *rig) { r.LimitPIN(3, 2) })
	if !r.log.has("one more wrong PIN") {
		t.Error("Open did not warn of the final try")
	}
	r.LimitPIN(3, 2)
	r.LoseSessions()
	r.wantDown(t)
	time.Sleep(severalRetries)
	if err := r.token.Ready(); !errors.Is(err, hsm.ErrPIN) || r.Counts().Logins != 1 {
		t.Errorf("got %v after %d logins", err, r.Counts().Logins)
	}
	r.LimitPIN(3, 1)
	r.awaitUp(t)
	if !r.log.has("has been given a wrong PIN") {
		t.Error("the reconnect did not warn of the low count")
	}
}
