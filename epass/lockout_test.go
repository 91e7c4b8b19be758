package epass_test

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/epasstest"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

// stoppedClock makes lockouts exact. Only the function that it returns moves the time.
func stoppedClock() (edit func(*ca.Options), advance func(time.Duration)) {
	now := time.Now()
	return func(o *ca.Options) { o.Now = func() time.Time { return now } }, func(d time.Duration) { now = now.Add(d) }
}

func retryAfter(a answer) time.Duration {
	return time.Duration(first(strconv.Atoi(a.Header().Get("Retry-After")))) * time.Second
}

func TestLoginLockoutGrows(t *testing.T) {
	clock, advance := stoppedClock()
	r := newRig(t, clock)
	h, _ := r.register(t, "alice")
	for _, minutes := range []int{1, 4, 16, 64, 256, 1024, 1440, 1440} {
		length := time.Duration(minutes) * time.Minute
		for range 5 {
			r.want(t, "wrong-password", h.WrongLogin())
		}
		if got := retryAfter(r.want(t, "locked-out", h.Login())); got != length {
			t.Fatalf("locked for %s, want %d minutes", got, minutes)
		}
		advance(length - time.Second)
		catest.Must(t, r.Store.Prune(t.Context(), r.CA.Now()))
		r.want(t, "locked-out", first(h.ChangePassword()))
		advance(time.Second)
	}
	r.signIn(t, h)
	for range 5 {
		r.want(t, "wrong-password", first(epasstest.NewHolder("alice").ChangeRecovery()))
	}
	if got := retryAfter(r.want(t, "locked-out", h.Login())); got != time.Minute {
		t.Errorf("after a success the first round is %s", got)
	}
}

func TestParallelGuessesAreCountedExactly(t *testing.T) {
	clock, _ := stoppedClock()
	r := newRig(t, clock)
	known, _ := r.register(t, "alice")
	for _, h := range []epasstest.Holder{known, epasstest.NewHolder("nobody")} {
		if _, codes := r.race(20, func(int) epasstest.Request { return h.WrongLogin() }); codes["wrong-password"] != 5 || codes["locked-out"] != 15 {
			t.Errorf("passwords: %v", codes)
		}
		if _, codes := r.race(20, func(int) epasstest.Request { return h.WrongRecover(holderapi.ByAnswers, "") }); codes["wrong-answers"] != 3 || codes["locked-out"] != 17 {
			t.Errorf("answers: %v", codes)
		}
	}
}

func TestNoVerdictWithoutACommit(t *testing.T) {
	r := newRig(t)
	h, _ := r.register(t, "alice")
	full := func(*store.Change, func() error) error { return store.ErrUnavailable }
	r.db.hook.Store(&full)
	for _, request := range []epasstest.Request{h.Login(), h.WrongLogin(), h.Revoke(holderapi.ByAnswers), h.WrongRecover(holderapi.ByAnswers, "")} {
		r.want(t, "store-unavailable", request)
	}
}

func TestAStrangerCannotShutTheHolderOut(t *testing.T) {
	clock, advance := stoppedClock()
	r := newRig(t, clock)
	h, a := r.register(t, "alice")
	for guess := 1; guess <= 10; guess++ {
		// The cap holds across routes, and across the holder's own logins.
		r.want(t, "wrong-answers", []epasstest.Request{
			h.WrongRecover(holderapi.ByAnswers, ""), h.WrongRecover(holderapi.ByAnswers, r.RecoveryTicket(a.MBUN)), h.WithAnswers().Revoke(holderapi.ByAnswers),
		}[guess%3])
		r.signIn(t, h)
		if guess%3 == 0 {
			advance(retryAfter(r.want(t, "locked-out", first(h.Recover(holderapi.ByAnswers, "")))))
		}
	}
	advance(year)
	r.want(t, "questions-closed", first(h.Recover(holderapi.ByAnswers, "")))
	for range 20 {
		r.send(h.WrongLogin())
		r.want(t, "wrong-recovery-code", h.WrongRecover(holderapi.ByCode, ""))
	}
	r.want(t, "locked-out", h.Login())

	request, h := h.Recover(holderapi.ByCode, "")
	r.want(t, "ok", request)
	if !r.signIn(t, h).QuestionsClosed {
		t.Error("a recovery gave the stranger more guesses at the same answers")
	}
	request, h = h.ChangeRecovery()
	r.want(t, "ok", request)
	r.want(t, "ok", first(h.Recover(holderapi.ByAnswers, "")))
}

func TestUnknownUsernameLooksKnown(t *testing.T) {
	clock, advance := stoppedClock()
	config, shim := softhsmtest.NewFaultyToken(t)
	r := newRig(t, clock, func(o *ca.Options) { o.Token = softhsmtest.OpenConfig(t, config) })
	known, _ := r.register(t, "alice")
	plain := epasstest.NewHolder("no questions")
	r.want(t, "ok", plain.Register(r.Ticket()))
	commits := 0
	count := func(_ *store.Change, commit func() error) error { commits++; return commit() }
	r.db.hook.Store(&count)

	// What a stranger sees of a request: all of the answer but the random values, and the slow things that it took.
	random := regexp.MustCompile(`"salt":"[\w-]{22}"|"questions":\[("[a-z]+",){4}"[a-z]+"\]`)
	observe := func(request epasstest.Request) string {
		agreements, before := shim.Counts().Agreements, commits
		a := r.send(request)
		return fmt.Sprint(a.Code, a.Header(), random.ReplaceAllString(a.Body.String(), "*"), shim.Counts().Agreements > agreements, commits-before)
	}
	questions := func(h epasstest.Holder) epasstest.Request {
		return epasstest.NewRequest(holderapi.PathRecoveryParameters, holderapi.RecoveryParametersRequest{User: h.User}, nil)
	}
	holders := []epasstest.Holder{known, plain, epasstest.NewHolder("nobody")}
	for range 16 {
		for _, request := range []func(epasstest.Holder) epasstest.Request{
			epasstest.Holder.LoginParameters, questions, epasstest.Holder.WrongLogin,
			func(h epasstest.Holder) epasstest.Request { return h.WrongRecover(holderapi.ByAnswers, "") },
			func(h epasstest.Holder) epasstest.Request { return h.WrongRecover(holderapi.ByCode, "") },
		} {
			want := observe(request(known))
			for _, h := range holders[1:] {
				if got := observe(request(h)); got != want {
					t.Fatalf("an account answers\n%s\nand another name\n%s", want, got)
				}
			}
		}
		advance(50 * time.Second * time.Duration(commits))
	}
	r.want(t, "questions-closed", holders[2].WrongRecover(holderapi.ByAnswers, ""))

	var seen []string
	for _, h := range append(holders, epasstest.NewHolder("nobody else")) {
		for _, request := range []epasstest.Request{h.LoginParameters(), questions(h)} {
			a := r.send(request)
			if body := a.Body.String(); body != r.send(request).Body.String() || slices.Contains(seen, body) ||
				(a.Questions != nil && holderapi.CheckQuestions(a.Questions) != nil) {
				t.Errorf("not stable across nodes, not its own, or not a possible choice: %s", body)
			}
			seen = append(seen, a.Body.String())
		}
	}
}
