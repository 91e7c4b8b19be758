package epass_test

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/epasstest"
	"github.com/epassca/epassca/program"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func TestRegisterAndLogin(t *testing.T) {
	r := newRig(t)
	h, registered := r.register(t, "alice")
	cert, err := x509.ParseCertificate(registered.Certificate)
	catest.Must(t, err)
	chain := x509.NewCertPool()
	for _, der := range registered.Chain {
		chain.AddCert(first(x509.ParseCertificate(der)))
	}
	_, err = cert.Verify(x509.VerifyOptions{Roots: r.Roots(), Intermediates: chain, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}})
	catest.Must(t, err)

	if !bytes.Contains(r.want(t, "ok", h.LoginParameters()).Body.Bytes(), first(h.KDF.Salt.MarshalText())) {
		t.Error("the parameters are not the account's")
	}
	before := r.CA.Now()
	a := r.signIn(t, h)
	if !holderapi.IsMBUN(a.MBUN) || a.MBUN != registered.MBUN || a.Renew || !a.LastSignIn.IsZero() || len(a.Questions) != 5 {
		t.Errorf("first login: %s", a.Body)
	}
	r.Advance(time.Hour)
	if last := r.signIn(t, h).LastSignIn; last.Before(before) || last.After(r.CA.Now().Add(-time.Hour)) {
		t.Errorf("the last sign-in is %s, and was at %s", last, before)
	}
	r.want(t, "wrong-password", h.WrongLogin())
}

func TestOneWinnerAmongRacingRegistrations(t *testing.T) {
	r := newRig(t)
	const n = 12
	ticket := r.Ticket()
	_, codes := r.race(n, func(i int) epasstest.Request { return epasstest.NewHolder(fmt.Sprint("user", i)).Register(ticket) })
	if codes["ok"] != 1 || codes["ticket-spent"] != n-1 {
		t.Errorf("one ticket: %v", codes)
	}

	tickets := make([]string, n)
	answers, codes := r.race(n, func(i int) epasstest.Request {
		tickets[i] = r.Ticket()
		return epasstest.NewHolder("popular").Register(tickets[i])
	})
	if codes["ok"] != 1 || codes["username-taken"] != n-1 {
		t.Errorf("one username: %v", codes)
	}
	for i, a := range answers {
		r.want(t, map[bool]string{true: "ticket-spent", false: "ok"}[a.code == "ok"], epasstest.NewHolder(fmt.Sprint("other", i)).Register(tickets[i]))
	}

	before, request := len(r.epasses(t, "")), epasstest.NewHolder("impatient").Register(r.Ticket())
	answers, _ = r.race(n, func(int) epasstest.Request { return request })
	for _, a := range answers {
		if a.code != "ok" || a.Body.String() != answers[0].Body.String() {
			t.Errorf("a copy of one request got %s", a.Body)
		}
	}
	if made := len(r.epasses(t, "")) - before; made != 1 {
		t.Errorf("copies of one request made %d certificates", made)
	}
}

func TestRepeatedRegistration(t *testing.T) {
	r := newRig(t)
	h, ticket := epasstest.NewHolder("alice"), r.Ticket()
	request := h.Register(ticket)
	r.db.onAccountWrite(func(commit func() error) error { catest.Must(t, commit()); return store.ErrUnavailable })
	r.want(t, "store-unavailable", request)
	a := r.want(t, "ok", request)
	r.Advance(2 * time.Hour)
	catest.Must(t, r.Store.Prune(t.Context(), r.CA.Now()))
	if again := r.want(t, "ok", request); again.Body.String() != a.Body.String() || len(r.epasses(t, "")) != 1 {
		t.Errorf("a late repetition got %s", again.Body)
	}

	// Knowing the right password must earn no other answer than knowing none.
	ticket = r.Ticket()
	r.want(t, "ok", epasstest.NewHolder("bob").Register(ticket))
	right := r.want(t, "ticket-spent", h.Register(ticket))
	for _, username := range []string{"alice", "nobody"} {
		if wrong := r.send(epasstest.NewHolder(username).Register(ticket)); wrong.Body.String() != right.Body.String() {
			t.Errorf("%s with a spent ticket got %s", username, wrong.Body)
		}
	}
}

func TestTicketsAreCheckedBeforeTheUsername(t *testing.T) {
	r := newRig(t)
	r.register(t, "taken")
	stranger, _, _ := epasstest.ProgramKeys()
	edited := func(edit func(*program.Keys, *program.TicketOptions)) string {
		keys, options := *r.Program, program.TicketOptions{Now: r.CA.Now()}
		edit(&keys, &options)
		ticket, err := keys.Ticket(options)
		catest.Must(t, err)
		return ticket
	}
	for name, c := range map[string]struct{ ticket, code string }{
		"missing":         {"", "bad-ticket"},
		"another key":     {edited(func(k *program.Keys, _ *program.TicketOptions) { k.Signer = stranger }), "bad-ticket"},
		"unknown program": {edited(func(k *program.Keys, _ *program.TicketOptions) { k.Name = "other" }), "bad-ticket"},
		"another CA":      {edited(func(k *program.Keys, _ *program.TicketOptions) { k.EpassURL = "https://other.example" }), "bad-ticket"},
		"for recovery":    {r.RecoveryTicket(strings.Repeat("a", 32)), "bad-ticket"},
		"too long-lived":  {edited(func(_ *program.Keys, o *program.TicketOptions) { o.Now = o.Now.Add(time.Hour) }), "bad-ticket"},
		"expired":         {edited(func(_ *program.Keys, o *program.TicketOptions) { o.Now = o.Now.Add(-5 * time.Minute) }), "ticket-expired"},
	} {
		t.Run(name, func(t *testing.T) {
			r.want(t, c.code, epasstest.NewHolder("taken").Register(c.ticket))
			r.want(t, c.code, epasstest.NewHolder("free").Register(c.ticket))
		})
	}
}

func TestProofOfKeyCoversTheRequest(t *testing.T) {
	r := newRig(t)
	h, other, ticket := epasstest.NewHolder("alice"), epasstest.NewHolder("mallory"), r.Ticket()
	good := h.Register(ticket)
	for _, edit := range []func(*holderapi.RegisterRequest){
		func(b *holderapi.RegisterRequest) { b.Ticket = r.Ticket() },
		func(b *holderapi.RegisterRequest) { b.User = other.User },
		func(b *holderapi.RegisterRequest) { b.Password.Proof = other.Keys.Proof },
		func(b *holderapi.RegisterRequest) { b.Wallet = other.NewKey.Wallet },
		func(b *holderapi.RegisterRequest) { b.CodeProof = other.Code },
		func(b *holderapi.RegisterRequest) { b.PublicKey = other.NewKey.PublicKey },
	} {
		body := h.Registration(ticket)
		edit(&body)
		forged := epasstest.NewRequest(holderapi.PathRegister, body, nil)
		forged.Signature = good.Signature
		r.want(t, "bad-signature", forged)
	}
	r.want(t, "bad-signature", epasstest.Request{Path: good.Path, Body: good.Body})
	elsewhere := epasstest.NewRequest(holderapi.PathRecover, h.Registration(ticket), h.Key)
	elsewhere.Path = good.Path
	r.want(t, "bad-signature", elsewhere)
	r.want(t, "ok", good)
}

func TestMalformedRegistrations(t *testing.T) {
	r := newRig(t)
	h, ticket := epasstest.NewHolder("alice"), r.Ticket()
	for _, c := range []struct {
		code string
		edit func(*holderapi.RegisterRequest)
	}{
		{"bad-kdf", func(b *holderapi.RegisterRequest) { b.Password.KDF.Iterations-- }},
		{"bad-kdf", func(b *holderapi.RegisterRequest) { b.Answers.KDF.Salt = nil }},
		{"bad-answers", func(b *holderapi.RegisterRequest) { b.Answers.Questions[0] = b.Answers.Questions[1] }},
		{"malformed-request", func(b *holderapi.RegisterRequest) { b.User = []byte("alice") }},
		{"malformed-request", func(b *holderapi.RegisterRequest) { b.CodeProof = nil }},
		{"malformed-request", func(b *holderapi.RegisterRequest) { b.Wallet = make([]byte, 513) }},
		{"malformed-request", func(b *holderapi.RegisterRequest) { b.PublicKey = append([]byte{4}, make([]byte, 64)...) }},
		{"too-large", func(b *holderapi.RegisterRequest) { b.Ticket = strings.Repeat("a", holderapi.MaxRequestSize) }},
	} {
		body := h.WithAnswers().Registration(ticket)
		c.edit(&body)
		r.want(t, c.code, epasstest.NewRequest(holderapi.PathRegister, body, h.Key))
	}
	r.want(t, "ok", h.Register(ticket))
}

func TestNothingStoredOrLoggedTellsOnTheHolder(t *testing.T) {
	var log bytes.Buffer
	r := newRig(t, func(o *ca.Options) {
		o.Log = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	})
	keys := r.AddProgram(t, epass.ProgramSettings{Name: "pensions", Origin: "https://pensions.example", RecoveryTickets: true})
	r.Program = keys
	from := first(r.Store.Counts(t.Context())).AuditEntries
	h, ticket := epasstest.NewHolder("alice").WithAnswers(), r.Ticket()
	request := h.Register(ticket).HTTP("")
	request.RemoteAddr = "192.0.2.77:4000"
	a := serve(r.nodes[0], request)
	r.signIn(t, h)
	r.want(t, "wrong-password", h.WrongLogin())
	stranger := epasstest.NewHolder("nobody")
	r.want(t, "wrong-password", stranger.Login())
	r.want(t, "ok", first(h.Recover(holderapi.ByAnswers, r.RecoveryTicket(a.MBUN))))

	stored, err := os.ReadFile(r.Config.Path(r.Config.Database.Path))
	catest.Must(t, err)
	if !bytes.Contains(stored, a.Certificate) {
		t.Fatal("the search cannot even find the certificate")
	}
	stored = append(stored, log.Bytes()...)
	for name, secret := range map[string][]byte{
		"user": h.User, "unknown user": stranger.User, "proof": h.Keys.Proof, "salt": h.KDF.Salt, "wallet": h.NewKey.Wallet,
		"code": h.Code, "answers": h.Answers.Proof, "answers' salt": h.Answers.KDF.Salt, "question": []byte("instrument"),
		"ticket id": []byte(first(holderapi.ParseTicket(ticket)).ID), "address": []byte("192.0.2.77"),
	} {
		for _, form := range []string{string(secret), hex.EncodeToString(secret), base64.RawStdEncoding.EncodeToString(secret), base64.RawURLEncoding.EncodeToString(secret)} {
			if bytes.Contains(stored, []byte(form)) {
				t.Errorf("the %s can be read without the token", name)
			}
		}
	}
	entries, err := r.Store.Audit(t.Context(), from, 100)
	catest.Must(t, err)
	text := string(first(json.Marshal(entries))) + log.String()
	if !strings.Contains(text, "account.recover") || strings.Contains(text, "pensions") || strings.Contains(text, "ticket") {
		t.Errorf("the audit log: %s", text)
	}
}

func TestAccountsCannotBeSwapped(t *testing.T) {
	r := newRig(t)
	alice, a := r.register(t, "alice")
	mallory, m := r.register(t, "mallory")
	victim := first(r.Store.AccountByMBUN(t.Context(), a.MBUN))
	victim.Sealed = first(r.Store.AccountByMBUN(t.Context(), m.MBUN)).Sealed
	catest.Must(t, r.Store.Commit(t.Context(), &store.Change{Accounts: []store.Account{victim}, Audit: someEntry}))
	mallory.User = alice.User
	r.want(t, "internal", mallory.Login())
}

func TestWithoutTheTokenNothingIsSpentOrCounted(t *testing.T) {
	config, shim := softhsmtest.NewFaultyToken(t)
	r := newRig(t, func(o *ca.Options) { o.Token = softhsmtest.OpenConfig(t, config) })
	h, a := r.register(t, "alice")
	request := epasstest.NewHolder("bob").Register(r.Ticket())
	shim.Fail()
	for _, request := range []epasstest.Request{request, h.Login(), h.WrongLogin(), epasstest.NewHolder("nobody").Login()} {
		if got := r.send(request); got.Code != 503 {
			t.Errorf("%s: %d %s", request.Path, got.Code, got.Body)
		}
	}
	r.setStatus(t, a.MBUN, ca.CertificateHold)
	shim.Heal()
	for deadline := time.Now().Add(time.Minute); r.Token.Ready() != nil && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
	}
	r.want(t, "ok", request)
	r.want(t, "epass-suspended", h.Login())
}

func TestSetupNeverReplacesTheRepository(t *testing.T) {
	r := newRig(t)
	h, _ := r.register(t, "alice")
	if epass.Setup(t.Context(), r.EpassOptions(), r.Seed) == nil {
		t.Error("a second Setup succeeded")
	}
	if a := serve(r.Node(t).Handler(nil), h.Login().HTTP("")); a.code != "ok" {
		t.Errorf("login: %s", a.Body)
	}
}
