package browser_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/epassca/epassca/epass/holder"
	"github.com/epassca/epassca/epass/web"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/testkit/browser"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/internal/testkit/epasstest"
)

// at intercepts one path.
func at(path string, i browser.Interceptor) browser.Interceptor {
	return func(w http.ResponseWriter, r *http.Request, daemon http.Handler) {
		if r.URL.Path == path {
			i(w, r, daemon)
		} else {
			daemon.ServeHTTP(w, r)
		}
	}
}

func badGateway(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	http.Error(w, "<html>Bad gateway", http.StatusBadGateway)
}

// rewrite changes the daemon's answer.
func rewrite(old, replacement string) browser.Interceptor {
	return func(w http.ResponseWriter, r *http.Request, daemon http.Handler) {
		answer := httptest.NewRecorder()
		daemon.ServeHTTP(answer, r)
		_, _ = w.Write([]byte(strings.Replace(answer.Body.String(), old, replacement, 1)))
	}
}

// hold keeps requests waiting. It signals each arrival, and lets all go on at release.
func hold(t *testing.T) (i browser.Interceptor, arrived chan struct{}, release func()) {
	arrived, released := make(chan struct{}, 16), make(chan struct{})
	release = sync.OnceFunc(func() { close(released) })
	t.Cleanup(release)
	return func(w http.ResponseWriter, r *http.Request, daemon http.Handler) {
		arrived <- struct{}{}
		<-released
		daemon.ServeHTTP(w, r)
	}, arrived, release
}

func await(t *testing.T, arrived chan struct{}) {
	t.Helper()
	select {
	case <-arrived:
	case <-time.After(e2e.Patience):
		t.Fatal("the request never came")
	}
}

func TestLostResponsesStrandNobody(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.Intercept(at(holderapi.PathPrograms, badGateway))
	b := w.open("#ticket=" + w.tax.ticket(""))
	b.View("failure")
	b.Audit("cannot-start")
	w.Intercept(nil)
	b.Press("retry")

	lose := func(path, advice string) {
		t.Helper()
		w.Intercept(browser.LoseResponses(path))
		b.Refused("network")
		b.Says(advice)
		w.Intercept(nil)
	}
	b.Fill("username", username)
	b.Fill("new-password", password)
	lose(holderapi.PathRegister, "may have been created all the same")
	b.Audit("lost-response")
	mbun := w.login(username, password).MBUN
	inCase := b.Text("#recovery-code")
	b.Submit()
	code := b.SaveCode()
	equal(t, "the code that was shown in case", inCase, code)
	equal(t, "MBUN", b.MBUN(), mbun)

	b.Press("password")
	b.Fill("current-password", password)
	b.Fill("new-password", password2)
	lose(holderapi.PathPassword, "keep both passwords")
	b.Submit()

	b.Press("sign-out")
	b.Press("recover")
	b.Prove(username, browser.Proof{Code: code})
	b.Fill("new-password", password3)
	lose(holderapi.PathRecover, "may have been recovered all the same")
	b.Submit()
	b.SaveCode()
	equal(t, "MBUN after recovery", w.login(username, password3).MBUN, mbun)

	// This time the holder gives up, with the code from the message.
	b.Press("new-code")
	b.Fill("current-password", password3)
	lose(holderapi.PathRecoveryData, "keep any older one too")
	code = b.Text("#recovery-code")
	b.Press("back")

	// One lost response is not even noticed.
	var once sync.Once
	w.Intercept(at(holderapi.PathRevoke, func(w http.ResponseWriter, r *http.Request, daemon http.Handler) {
		lost := false
		if once.Do(func() { lost = true }); lost {
			daemon.ServeHTTP(httptest.NewRecorder(), r)
			badGateway(w, r, daemon)
		} else {
			daemon.ServeHTTP(w, r)
		}
	}))
	b.Revoke(username, browser.Proof{Code: code})
}

func TestUnseenRenewal(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "renew_after_percent = 0")
	first, _ := w.account(username, password, nil)
	b := w.open("")
	previous := serial(first)
	signIn := func(what string, renews bool) {
		t.Helper()
		b.SignIn(username, password)
		equal(t, what+": MBUN", b.MBUN(), first.MBUN)
		now := b.Text("#serial")
		equal(t, what+": renewed", now != previous, renews)
		previous = now
		b.Press("sign-out")
	}
	signIn("plainly", true)
	contains(t, w.status(first), "superseded")
	w.Intercept(browser.LoseResponses(holderapi.PathRenew))
	signIn("with the response lost", true)
	w.Intercept(at(holderapi.PathRenew, badGateway))
	signIn("with the request lost", false)

	// Two tabs both set out to replace the same certificate.
	held, arrived, release := hold(t)
	w.Intercept(at(holderapi.PathRenew, held))
	second := b.NewTab()
	second.Go(w.EpassURL)
	for _, tab := range []*browser.Tab{b, second} {
		tab.Fill("username", username)
		tab.Fill("current-password", password)
		tab.Keys("\r")
		await(t, arrived)
	}
	contains(t, second.Text("[role=status]"), "Opening your epass")
	second.Audit("progress")
	release()
	equal(t, "MBUN in both tabs", b.MBUN(), second.MBUN())
	equal(t, "certificate in both tabs", b.Text("#serial"), second.Text("#serial"))
	equal(t, "renewed", b.Text("#serial") != previous, true)
	w.Intercept(nil)
	equal(t, "the wallet opens in Go", w.login(username, password).MBUN, first.MBUN)
}

func TestThePageChecksWhatTheCASends(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	mine, _ := w.account(username, password, nil)
	theirs, _ := w.account("someone else", password, nil)
	encoded := func(der []byte) string { return asJSON(t, holderapi.Bytes(der)) }
	b := w.open("")
	for _, c := range []struct{ path, old, replacement, want string }{
		{holderapi.PathLoginParameters, "600000", "599999", "bad-kdf"},
		{holderapi.PathLoginParameters, "600000", "10000001", "bad-kdf"},
		{holderapi.PathLogin, mine.MBUN, theirs.MBUN, "bad-response"},
		{holderapi.PathLogin, mine.MBUN + `","certificate":` + encoded(mine.Certificate.Raw), theirs.MBUN + `","certificate":` + encoded(theirs.Certificate.Raw), "bad-response"},
		{holderapi.PathLogin, encoded(mine.Certificate.Raw), encoded(mine.Certificate.Raw[:99]), "bad-response"},
		{holderapi.PathLogin, `"wallet":"A`, `"wallet":"AQAAA`, "bad-wallet"},
	} {
		w.Intercept(at(c.path, rewrite(c.old, c.replacement)))
		equal(t, c.replacement, b.TrySignIn(username, password), c.want)
	}
}

// The daemon's clock cannot be moved, so this runs the same service and pages inside the test.
func TestYearsGoBy(t *testing.T) {
	t.Parallel()
	const year = 365 * 24 * time.Hour
	f := epasstest.New(t)
	pages, err := web.New(f.Config)
	e2e.Must(t, err)
	server := httptest.NewServer(f.Service.Handler(pages))
	t.Cleanup(server.Close)
	client, err := holder.New(holder.Config{URL: server.URL, Roots: f.Roots()})
	e2e.Must(t, err)
	code := holder.NewRecoveryCode()
	e, err := client.Register(t.Context(), holder.Registration{Ticket: f.Ticket(), Username: username, Password: password, RecoveryCode: code})
	e2e.Must(t, err)

	b := browser.Open(t)
	b.Go(server.URL)
	for _, renewed := range []bool{false, true} {
		f.Advance(2 * year)
		b.SignIn(username, password)
		equal(t, "MBUN", b.MBUN(), e.MBUN)
		equal(t, "renewed", b.Text("#serial") != serial(e), renewed)
		b.Press("sign-out")
	}
	f.Advance(6 * year)
	equal(t, "refusal", b.TrySignIn(username, password), "epass-expired")
	b.Says("This epass has expired")
	b.Audit("expired")
	b.Press("recover")
	b.Prove(username, browser.Proof{Code: code})
	b.Fill("new-password", password2)
	b.Refused("epass-expired")
}
