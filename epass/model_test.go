package epass_test

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/epasstest"
)

// lock is the model of one graduated lockout.
type lock struct {
	failures int
	until    time.Time
}

func (l *lock) try(now time.Time, right bool, tries int, length time.Duration, wrong string) string {
	switch {
	case now.Before(l.until):
		return "locked-out"
	case right:
		*l = lock{}
		return "ok"
	}
	if l.failures++; l.failures%tries == 0 {
		l.until = now.Add(min(length<<min(2*(l.failures/tries-1), 16), day))
	}
	return wrong
}

// person is what the documentation says about one account.
type person struct {
	epasstest.Holder
	mbun        string
	certificate []byte
	// statuses are those of the certificates, oldest first.
	statuses        []string
	login, recovery lock
	wrongAnswers    int
	erased          bool
	marked          bool
	// replaced are the earlier selves whose codes were replaced without being shown, and captured the signed changes.
	replaced []epasstest.Holder
	captured []epasstest.Request
	// minted counts certificates by how they were got. No run lasts a day.
	minted map[string]int
}

// capped is the answer to one more certificate in that way, if all else is well.
func (p *person) capped(want, way string, most int) string {
	if want == "ok" && p.minted[way] >= most {
		return "daily-limit"
	}
	return want
}

func (p *person) status() *string { return &p.statuses[len(p.statuses)-1] }

func (p *person) standing() string {
	if code, ok := map[string]string{"good": "ok", "certificateHold": "epass-suspended"}[*p.status()]; ok {
		return code
	}
	return "epass-revoked"
}

func (p *person) dead() bool { return p.standing() == "epass-revoked" }

// model runs random steps on two nodes, whose store fails before and after commits.
type model struct {
	*rig
	people []*person
	names  *int
}

func (m *model) name() string { *m.names++; return fmt.Sprint("holder ", *m.names) }

func (m *model) pick(t *rapid.T) *person {
	p := m.people[rapid.IntRange(0, len(m.people)-1).Draw(t, "person")]
	if p.erased {
		t.Skip()
	}
	return p
}

// change sends a request as a client does. Its commit may fail, on disk or not, and its response may be lost.
func (m *model) change(t *rapid.T, want string, request epasstest.Request) (a answer, done bool) {
	if want != "ok" {
		return m.want(t, want, request), false
	}
	switch mishap := rapid.SampledFrom([]string{"none", "before", "after", "lost"}).Draw(t, "mishap"); mishap {
	case "before", "after":
		m.db.onAccountWrite(func(commit func() error) error {
			if mishap == "after" && commit() != nil {
				t.Errorf("the commit failed")
			}
			return store.ErrUnavailable
		})
		m.want(t, "store-unavailable", request)
	case "lost":
		m.want(t, "ok", request)
	}
	return m.want(t, "ok", request), true
}

func (m *model) byPassword(p *person, right bool) string {
	if code := p.login.try(m.CA.Now(), right, 2, time.Minute, "wrong-password"); code != "ok" {
		return code
	}
	return p.standing()
}

// client sends a change by password as a client that signs does, or as one of the first release.
func (m *model) client(t *rapid.T, p *person, request epasstest.Request) (want string, _ epasstest.Request) {
	want = m.byPassword(p, true)
	switch {
	case want != "ok":
	case rapid.Bool().Draw(t, "signs"):
		m.want(t, "ok", m.signed(t, p.Holder, p.Login()))
		request, p.marked = m.signed(t, p.Holder, request), true
	case p.marked:
		want = "client-too-old"
	}
	return want, request
}

func (m *model) byProof(p *person, method string, right bool) string {
	switch {
	case method == holderapi.ByCode:
		return map[bool]string{true: "ok", false: "wrong-recovery-code"}[right]
	case p.wrongAnswers >= 3:
		return "questions-closed"
	}
	code := p.recovery.try(m.CA.Now(), right && p.Answers != nil, 2, 15*time.Minute, "wrong-answers")
	if code == "wrong-answers" {
		p.wrongAnswers++
	}
	return code
}

func (m *model) certified(t *rapid.T, p *person, next epasstest.Holder, a answer) {
	if p.mbun != a.MBUN || bytes.Equal(p.certificate, a.Certificate) {
		t.Fatalf("not a new certificate for %s: %s", p.mbun, a.Body)
	}
	*p.status() = "superseded"
	p.Holder, p.certificate, p.statuses = next, a.Certificate, append(p.statuses, "good")
}

var methods = rapid.SampledFrom([]string{holderapi.ByCode, holderapi.ByAnswers})

func (m *model) Register(t *rapid.T) {
	if len(m.people) == 3 {
		t.Skip()
	}
	h, ticket := epasstest.NewHolder(m.name()), m.Ticket()
	if rapid.Bool().Draw(t, "answers") {
		h = h.WithAnswers()
	}
	for _, p := range m.people {
		if rival := h; !p.erased {
			rival.User = p.User
			m.want(t, "username-taken", rival.Register(ticket))
		}
	}
	request := h.Register(ticket)
	request.Signs = rapid.Bool().Draw(t, "signs")
	a, _ := m.change(t, "ok", request)
	m.want(t, "ticket-spent", epasstest.NewHolder(m.name()).Register(ticket))
	m.people = append(m.people, &person{
		Holder: h, mbun: a.MBUN, certificate: a.Certificate, statuses: []string{"good"},
		marked: request.Signs, minted: map[string]int{},
	})
}

func (m *model) Login(t *rapid.T) {
	p := m.pick(t)
	if want := m.byPassword(p, true); want != "ok" {
		m.want(t, want, p.Login())
	} else if a := m.signIn(t, p.Holder); !bytes.Equal(a.Certificate, p.certificate) {
		t.Fatalf("the login returned another certificate")
	}
}

func (m *model) Guess(t *rapid.T) {
	p := m.pick(t)
	for range rapid.IntRange(1, 2).Draw(t, "guesses") {
		if rapid.Bool().Draw(t, "password") {
			m.want(t, m.byPassword(p, false), p.WrongLogin())
		} else {
			method := methods.Draw(t, "method")
			m.want(t, m.byProof(p, method, false), p.WrongRecover(method, ""))
		}
	}
}

func (m *model) Renew(t *rapid.T) {
	p := m.pick(t)
	request, next := p.Renew(p.certificate)
	want, request := m.client(t, p, request)
	if a, done := m.change(t, p.capped(want, "renewal", 2), request); done {
		m.certified(t, p, next, a)
		p.minted["renewal"]++
	}
}

func (m *model) ChangePassword(t *rapid.T) {
	p := m.pick(t)
	request, next := p.ChangePassword()
	want, request := m.client(t, p, request)
	if _, done := m.change(t, want, request); done {
		m.want(t, m.byPassword(p, false), p.Login())
		p.Holder = next
	}
}

func (m *model) ChangeRecovery(t *rapid.T) {
	p := m.pick(t)
	request, next := p.ChangeRecovery()
	want, request := m.client(t, p, request)
	if want == "ok" && len(p.replaced) >= 16 {
		want = "code-replaced-too-often"
	}
	if _, done := m.change(t, want, request); done {
		m.want(t, "wrong-recovery-code", first(p.Recover(holderapi.ByCode, "")))
		p.replaced = append(p.replaced, p.Holder)
		p.Holder, p.recovery, p.wrongAnswers = next, lock{}, 0
		if p.marked {
			p.captured = append(p.captured, request)
		}
	}
}

// Replay sends a signed change again, whatever the answer, and finds the account's state as it was.
func (m *model) Replay(t *rapid.T) {
	p := m.pick(t)
	if len(p.captured) == 0 || p.standing() != "ok" || m.CA.Now().Before(p.login.until) {
		t.Skip()
	}
	request := rapid.SampledFrom(p.captured).Draw(t, "captured")
	if rapid.Bool().Draw(t, "stripped") {
		request.Signs, request.Current = false, ""
	}
	before := m.want(t, m.byPassword(p, true), p.Login().Modern())
	m.send(request)
	if after := m.want(t, "ok", p.Login().Modern()); !bytes.Equal(before.State, after.State) {
		t.Fatalf("a replay changed the account")
	}
}

func (m *model) Recover(t *rapid.T) {
	p, method, ticket := m.pick(t), methods.Draw(t, "method"), ""
	h := p.Holder
	if rapid.Bool().Draw(t, "forgot the username") {
		h.User, ticket = epasstest.NewHolder(m.name()).User, m.RecoveryTicket(p.mbun)
	}
	want := m.byProof(p, method, true)
	if want == "ok" {
		want = p.capped(p.standing(), method, 10)
	}
	request, next := h.Recover(method, ticket)
	request.Signs = rapid.Bool().Draw(t, "signs")
	if a, done := m.change(t, want, request); done {
		if method == holderapi.ByCode {
			m.want(t, "wrong-recovery-code", h.Revoke(holderapi.ByCode))
		} else {
			p.replaced = append(p.replaced, p.Holder)
		}
		m.certified(t, p, next, a)
		p.login, p.marked = lock{}, p.marked || request.Signs
		p.minted[method]++
	}
}

// End is drawn seldom, since little can follow it.
func (m *model) End(t *rapid.T) {
	p, method := m.pick(t), methods.Draw(t, "method")
	if rapid.IntRange(0, 2).Draw(t, "really") != 2 {
		t.Skip()
	}
	h := p.Holder
	if method == holderapi.ByCode {
		h = rapid.SampledFrom(append([]epasstest.Holder{h}, p.replaced...)).Draw(t, "code")
	}
	if want := m.byProof(p, method, true); p.dead() {
		m.want(t, want, h.Revoke(method))
	} else if _, done := m.change(t, want, h.Revoke(method)); done {
		*p.status() = "cessationOfOperation"
	}
}

func (m *model) Operate(t *rapid.T) {
	p, ctx := m.pick(t), context.Background()
	var err error
	allowed := !p.dead()
	switch action := rapid.SampledFrom([]string{"good", "unlock", "erase", "good", "certificateHold", "privilegeWithdrawn"}).Draw(t, "action"); action {
	case "unlock":
		_, err = m.Service.Unlock(ctx, p.mbun)
		allowed, p.login, p.recovery, p.wrongAnswers = true, lock{}, lock{}, 0
	case "erase":
		_, err = m.Service.Erase(ctx, p.mbun)
		allowed, p.erased = p.dead(), p.dead()
	default:
		_, err = m.Service.SetStatus(ctx, p.mbun, first(ca.ParseReason(strings.Replace(action, "good", "removeFromCRL", 1))))
		if allowed = allowed || *p.status() == action; allowed {
			*p.status() = action
		}
	}
	if allowed != (err == nil) {
		t.Fatalf("allowed is %t, and got %v", allowed, err)
	}
}

// Check holds the store against the model after every step.
func (m *model) Check(t *rapid.T) {
	for _, p := range m.people {
		m.wantStatuses(t, p.mbun, strings.Join(p.statuses, " "))
		got, err := m.Service.Account(context.Background(), p.mbun)
		if err != nil || got.Erased != p.erased ||
			(!p.erased && (got.WrongAnswers != p.wrongAnswers || got.LoginLockedUntil.IsZero() == m.CA.Now().Before(p.login.until))) {
			t.Fatalf("got %+v, %v; want %+v", got, err, p)
		}
	}
}

func TestLifecycleModel(t *testing.T) {
	given := map[string]bool{}
	flag.Visit(func(f *flag.Flag) { given[f.Name] = true })
	for name, value := range map[string]string{"rapid.seed": "5", "rapid.checks": "40", "rapid.nofailfile": "true"} {
		if !given[name] && flag.Set(name, value) != nil {
			t.Fatal("rapid has no flag ", name)
		}
	}
	clock, advance := stoppedClock()
	r, names := newRig(t, clock, func(o *ca.Options) {
		o.Config.Epass.LoginTries, o.Config.Epass.RecoveryTries, o.Config.Epass.MaxWrongAnswers = 2, 2, 3
		o.Config.Epass.RenewalsPerDay = 2
	}), 0
	rapid.Check(t, func(t *rapid.T) {
		m := &model{rig: r, names: &names}
		m.Register(t)
		t.Repeat(map[string]func(*rapid.T){
			"": m.Check, "register": m.Register, "login": m.Login, "guess": m.Guess, "renew": m.Renew, "passwd": m.ChangePassword,
			"set-recovery": m.ChangeRecovery, "recover": m.Recover, "revoke": m.End, "operate": m.Operate, "replay": m.Replay,
			"wait": func(t *rapid.T) { advance(time.Duration(rapid.IntRange(1, 20).Draw(t, "minutes")) * time.Minute) },
		})
		// Whatever happened, the recovery code gets a live account's holder back in.
		for _, p := range m.people {
			if p.capped(p.standing(), holderapi.ByCode, 10) == "ok" {
				request, next := p.Recover(holderapi.ByCode, "")
				m.want(t, "ok", request)
				m.signIn(t, next)
			}
		}
	})
}
