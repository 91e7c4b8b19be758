package epass_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/epasstest"
)

const (
	day  = 24 * time.Hour
	year = 365 * day
)

// statuses describes an MBUN's certificates, oldest first.
func (r *rig) statuses(t tester, mbun string) string {
	t.Helper()
	var list []string
	for _, c := range r.epasses(t, mbun) {
		list = append(list, map[bool]string{true: ca.Reason(c.Revocation.Reason).String(), false: "good"}[c.Revoked()])
	}
	return strings.Join(list, " ")
}

func (r *rig) wantStatuses(t tester, mbun, want string) {
	t.Helper()
	if got := r.statuses(t, mbun); got != want {
		t.Fatalf("the certificates are %q, want %q", got, want)
	}
}

func TestRenewalIsDueAtHalfLifeAndExpiryIsFinal(t *testing.T) {
	r := newRig(t)
	h, a := r.register(t, "alice")
	late, _ := r.register(t, "bob")
	r.Advance(5*year/2 - 2*day)
	if r.signIn(t, h).Renew {
		t.Error("renewal is due early")
	}
	r.Advance(4 * day)
	if !r.signIn(t, h).Renew {
		t.Error("renewal is not due")
	}
	var heard []store.Serial
	r.CA.Watch(func(e ca.Event) { heard = append(heard, e.Serials...) })
	r.want(t, "ok", first(h.Renew(a.Certificate)))
	if now := r.signIn(t, h); now.Renew || now.MBUN != a.MBUN || len(heard) != 1 {
		t.Errorf("after renewal, with %d statuses announced: %s", len(heard), now.Body)
	}
	r.wantStatuses(t, a.MBUN, "superseded good")

	r.Advance(3 * year)
	r.signIn(t, h)
	r.want(t, "wrong-password", late.WrongLogin())
	for _, request := range []epasstest.Request{late.Login(), first(late.Recover(holderapi.ByCode, "")), first(late.Recover(holderapi.ByAnswers, "")), late.Revoke(holderapi.ByCode)} {
		r.want(t, "epass-expired", request)
	}
}

func TestTwoTabsRenewOnce(t *testing.T) {
	r := newRig(t)
	h, a := r.register(t, "alice")
	answers, codes := r.race(6, func(int) epasstest.Request { return first(h.Renew(a.Certificate)) })
	now := r.signIn(t, h)
	for _, got := range answers {
		if !bytes.Equal(got.Certificate, now.Certificate) || !bytes.Equal(got.Wallet, now.Wallet) {
			t.Errorf("a tab was left with another epass: %v", codes)
		}
	}
	r.wantStatuses(t, a.MBUN, "superseded good")
}

func TestPasswordChangeCannotStrandARenewal(t *testing.T) {
	r := newRig(t)
	h, a := r.register(t, "alice")
	renewal, renewed := h.Renew(a.Certificate)
	other := r.Node(t).Handler(nil)
	r.db.beforeAccountWrite(func() { serve(other, renewal.HTTP("")) })
	r.want(t, "key-changed", first(h.ChangePassword()))
	a = r.signIn(t, h)

	change, changed := renewed.ChangePassword()
	r.db.beforeAccountWrite(func() { serve(other, change.HTTP("")) })
	r.want(t, "wrong-password", first(renewed.Renew(a.Certificate)))
	r.signIn(t, changed)
	r.wantStatuses(t, a.MBUN, "superseded good")
}

func TestOperatorWinsAgainstAHolderInFlight(t *testing.T) {
	r := newRig(t)
	for i, replace := range []func(epasstest.Holder, answer) epasstest.Request{
		func(h epasstest.Holder, a answer) epasstest.Request { return first(h.Renew(a.Certificate)) },
		func(h epasstest.Holder, _ answer) epasstest.Request { return first(h.Recover(holderapi.ByCode, "")) },
	} {
		for reason, code := range map[ca.Reason]string{ca.CertificateHold: "epass-suspended", ca.KeyCompromise: "epass-revoked"} {
			h, a := r.register(t, fmt.Sprint("early", i, reason))
			r.db.beforeAccountWrite(func() {
				_, _, err := r.CA.SetStatus(t.Context(), r.epasses(t, a.MBUN)[0].Serial, reason)
				catest.Must(t, err)
			})
			r.want(t, code, replace(h, a))
			r.wantStatuses(t, a.MBUN, reason.String())

			// The other order: the operator has read the old certificate when the holder's commit lands.
			h, a = r.register(t, fmt.Sprint("late", i, reason))
			hook := func(_ *store.Change, commit func() error) error {
				r.db.hook.Store(nil)
				r.want(t, "ok", replace(h, a))
				return commit()
			}
			r.db.hook.Store(&hook)
			r.setStatus(t, a.MBUN, reason)
			r.wantStatuses(t, a.MBUN, "superseded "+reason.String())
		}
	}
}

func TestLoginDuringARenewalIsNotToldThatItIsRevoked(t *testing.T) {
	r := newRig(t)
	h, a := r.register(t, "alice")
	other := r.Node(t).Handler(nil)
	hook := func(_ *store.Change, commit func() error) error {
		r.db.hook.Store(nil)
		defer serve(other, first(h.Renew(a.Certificate)).HTTP(""))
		return commit()
	}
	r.db.hook.Store(&hook)
	if bytes.Equal(r.signIn(t, h).Certificate, a.Certificate) {
		t.Error("the login returned the superseded certificate")
	}
}

func TestRecoveryCodeWorksOnce(t *testing.T) {
	r := newRig(t)
	h, a := r.register(t, "alice")
	next := make([]epasstest.Holder, 8)
	answers, codes := r.race(len(next), func(i int) (request epasstest.Request) {
		request, next[i] = h.Recover(holderapi.ByCode, "")
		return request
	})
	if codes["ok"] != 1 || codes["wrong-recovery-code"] != len(next)-1 {
		t.Fatalf("got %v", codes)
	}
	r.wantStatuses(t, a.MBUN, "superseded good")
	r.want(t, "wrong-password", h.Login())
	for i, got := range answers {
		if got.code == "ok" {
			h = next[i]
		}
	}
	r.signIn(t, h)

	fresh := epasstest.NewHolder("alice")
	body := holderapi.RecoverRequest{RecoveryProof: h.Proof(holderapi.ByCode), Password: fresh.Registration("").Password, NewKey: fresh.NewKey, CodeProof: h.Code}
	r.want(t, "malformed-request", epasstest.NewRequest(holderapi.PathRecover, body, fresh.Key))
	body.CodeProof, body.NewKey = fresh.Code, h.NewKey
	r.want(t, "malformed-request", epasstest.NewRequest(holderapi.PathRecover, body, h.Key))
	body.NewKey, body.Compromised = fresh.NewKey, true
	r.want(t, "ok", epasstest.NewRequest(holderapi.PathRecover, body, fresh.Key))
	r.wantStatuses(t, a.MBUN, "superseded keyCompromise good")
	r.want(t, "wrong-answers", h.Revoke(holderapi.ByAnswers))
}

func TestForgottenUsername(t *testing.T) {
	r := newRig(t)
	h, a := r.register(t, "forgotten")
	taken, _ := r.register(t, "taken")
	old, ticket := h, r.RecoveryTicket(a.MBUN)
	parameters := func(ticket string) epasstest.Request {
		return epasstest.NewRequest(holderapi.PathRecoveryParameters, holderapi.RecoveryParametersRequest{Ticket: ticket}, nil)
	}
	if got := r.want(t, "ok", parameters(ticket)).Body.Bytes(); !bytes.Contains(got, first(h.Answers.KDF.Salt.MarshalText())) {
		t.Errorf("the parameters are not the account's: %s", got)
	}

	h.User = taken.User
	r.want(t, "wrong-recovery-code", h.WrongRecover(holderapi.ByCode, ticket))
	r.want(t, "wrong-recovery-code", first(taken.Recover(holderapi.ByCode, ticket)))
	r.want(t, "wrong-recovery-code", first(h.Recover(holderapi.ByCode, r.RecoveryTicket(strings.Repeat("0", 32)))))
	r.want(t, "bad-ticket", first(h.Recover(holderapi.ByCode, r.Ticket())))
	r.want(t, "username-taken", first(h.Recover(holderapi.ByCode, ticket)))

	h.User = epasstest.NewHolder("remembered").User
	request, h := h.Recover(holderapi.ByAnswers, ticket)
	if got := r.want(t, "ok", request); got.MBUN != a.MBUN || got.Body.String() != r.want(t, "ok", request).Body.String() {
		t.Errorf("got %s", got.Body)
	}
	r.signIn(t, h)
	r.want(t, "ticket-spent", first(h.Recover(holderapi.ByCode, ticket)))
	r.want(t, "ticket-spent", parameters(ticket))
	r.want(t, "wrong-answers", first(old.Recover(holderapi.ByAnswers, "")))
	r.register(t, "forgotten")

	r.Program = r.AddProgram(t, epass.ProgramSettings{Name: "parks", Origin: "https://parks.example"})
	r.want(t, "bad-ticket", first(h.Recover(holderapi.ByCode, r.RecoveryTicket(a.MBUN))))
	r.want(t, "bad-ticket", parameters(r.RecoveryTicket(a.MBUN)))
}

func TestWaysOfRecoveryAreAllowedSeparately(t *testing.T) {
	r := newRig(t)
	h, _ := r.register(t, "alice")
	allow := func(code, answers bool) {
		r.Config.Epass.RecoveryByCode, r.Config.Epass.RecoveryByAnswers = code, answers
		r.nodes[0], r.nodes[1] = r.Node(t).Handler(nil), r.Node(t).Handler(nil)
	}
	allow(true, false)
	for _, request := range []epasstest.Request{
		first(h.Recover(holderapi.ByAnswers, "")), h.Revoke(holderapi.ByAnswers), first(h.ChangeRecovery()), epasstest.NewHolder("bob").WithAnswers().Register(r.Ticket()),
	} {
		r.want(t, "recovery-method-off", request)
	}
	request, h := h.Recover(holderapi.ByCode, "")
	r.want(t, "ok", request)

	allow(false, true)
	r.want(t, "recovery-method-off", first(h.Recover(holderapi.ByCode, "")))
	r.want(t, "recovery-method-off", h.Revoke(holderapi.ByCode))
	r.want(t, "answers-required", epasstest.NewHolder("bob").Register(r.Ticket()))
	if r.want(t, "ok", first(h.Recover(holderapi.ByAnswers, ""))).RecoveryByCode {
		t.Error("the holder is told to save a code that will not work")
	}
}

func TestOnlyTheHolderRevokes(t *testing.T) {
	r := newRig(t)
	h, a := r.register(t, "alice")
	stranger := epasstest.NewHolder("alice").WithAnswers()
	r.want(t, "wrong-recovery-code", stranger.Revoke(holderapi.ByCode))
	r.want(t, "wrong-answers", stranger.Revoke(holderapi.ByAnswers))
	r.wantStatuses(t, a.MBUN, "good")
	if _, err := r.Service.Erase(t.Context(), a.MBUN); fault.Code(err) != "account-alive" {
		t.Errorf("erasing a live account: %v", err)
	}

	r.setStatus(t, a.MBUN, ca.CertificateHold)
	r.want(t, "ok", h.Revoke(holderapi.ByAnswers))
	r.want(t, "ok", h.Revoke(holderapi.ByCode))
	r.want(t, "wrong-password", stranger.Login())
	r.want(t, "epass-revoked", h.Login())

	erased, err := r.Service.Erase(t.Context(), strings.ToUpper(a.MBUN))
	if err != nil || !erased.Erased || erased.Standing != "revoked" {
		t.Errorf("got %+v, %v", erased, err)
	}
	r.wantStatuses(t, a.MBUN, "cessationOfOperation")
	r.want(t, "wrong-password", h.Login())
	h, _ = r.register(t, "alice")
	if again := r.signIn(t, h); again.MBUN == a.MBUN || !again.LastSignIn.IsZero() {
		t.Errorf("the username's next owner inherits: %s", again.Body)
	}
}
