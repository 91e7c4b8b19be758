package browser_test

import (
	"crypto/ecdsa"
	"encoding/base64"
	"encoding/hex"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/protocol/programmsg"
	"github.com/epassca/epassca/internal/testkit/browser"
	"github.com/epassca/epassca/internal/testkit/e2e"
)

var base64Run = regexp.MustCompile(`[\w-]{16,}`)

// unfolded returns text followed by all that is encoded in it.
func unfolded(text string) string {
	var all strings.Builder
	all.WriteString(text)
	for _, run := range base64Run.FindAllString(text, -1) {
		if raw, err := base64.RawURLEncoding.DecodeString(run); err == nil {
			all.WriteString("\n" + unfolded(string(raw)))
		}
	}
	return all.String()
}

func TestWhatTheCAIsNotTold(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	b := browser.Open(t)
	enrol := w.tax.request(programmsg.PurposeEnrol, "Enrol Jo Example", address...)
	enrol.Ticket = w.tax.ticket("")
	w.tax.send(b, enrol)
	code := b.Register(username, password, answers)
	b.Approve()
	w.tax.result(b, enrol)
	result := strings.TrimPrefix(b.URL(), enrol.ResultURL(""))

	b.Go(w.EpassURL)
	code2 := b.Recover(username, browser.Proof{Answers: answers}, password2)
	b.Press("password")
	b.Fill("current-password", password2)
	b.Fill("new-password", password3)
	b.Submit()
	key, err := w.login(username, password3).Key.(*ecdsa.PrivateKey).Bytes()
	e2e.Must(t, err)
	b.Revoke(username, browser.Proof{Code: code2})

	var sent string
	for _, r := range w.Traffic() {
		sent += unfolded(r.String())
		if r.Header.Get("Referer")+r.Header.Get("Cookie") != "" {
			t.Errorf("a referrer or a cookie in:\n%s", r)
		}
	}
	// The search can find what is there: the ticket's claims, and the hash of the username.
	user, err := holderapi.User(username)
	e2e.Must(t, err)
	contains(t, sent, `"purpose":"register"`)
	contains(t, sent, string(user))
	contains(t, sent, "POST "+holderapi.PathRevoke)

	kept := w.Daemon.Log()
	e2e.Must(t, filepath.WalkDir(w.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		kept += string(data)
		return err
	}))
	for _, secret := range []string{
		username, password, password2, password3, code, code2, strings.ReplaceAll(code2, "-", ""), string(key),
		"stone-carving", "raking", enrol.Title, enrol.Nonce, enrol.Return, "Example Street", result[len(result)-40:],
	} {
		for _, form := range []string{secret, url.QueryEscape(secret), url.PathEscape(secret), hex.EncodeToString([]byte(secret))} {
			if strings.Contains(sent, form) || strings.Contains(kept, form) {
				t.Errorf("the CA was told %q", form)
			}
		}
	}

	for _, requested := range b.Requested() {
		if !strings.HasPrefix(requested, w.EpassURL+"/") && !strings.HasPrefix(requested, w.tax.Origin+"/") {
			t.Errorf("a request to a third party: %s", requested)
		}
	}
	equal(t, "browser storage", browser.Eval[int](b, `async () => localStorage.length + sessionStorage.length + document.cookie.length +
		(await indexedDB.databases()).length + (await caches.keys()).length + (await navigator.storage.estimate()).usage +
		(await navigator.serviceWorker.getRegistrations()).length + Number(history.state !== null) + window.name.length`), 0)
}

func TestTrafficIsTheSameWhicheverProgramAsks(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	pension := addProgram(t, w.Appliance.Appliance, "pension", "Pension", "Pension")
	w.account(username, password, nil)
	record := func(s *site, r *programmsg.Request) []string {
		b, earlier := browser.Open(t), len(w.Traffic())
		s.send(b, r)
		if b.SignIn(username, password); r.Purpose != programmsg.PurposeSignIn {
			b.Approve()
		}
		s.result(b, r)
		var requests []string
		for _, r := range w.Traffic()[earlier:] {
			// The logo is also the tab's icon, which the browser fetches when it likes.
			if !strings.HasSuffix(r.Target, "/logo") {
				requests = append(requests, r.String())
			}
		}
		// Files are fetched side by side, in no fixed order.
		slices.Sort(requests)
		return requests
	}
	form := pension.request(programmsg.PurposeForm, "Changer mon adresse", address...)
	form.Lang = "fr"
	first, second := record(w.tax, w.tax.request(programmsg.PurposeSignIn, "Sign in")), record(pension, form)
	contains(t, strings.Join(first, ""), "POST "+holderapi.PathLogin+"\n")
	equal(t, "traffic", strings.Join(first, "\n"), strings.Join(second, "\n"))
}

func TestThePageForgets(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	e, _ := w.account(username, password, nil)
	b := w.open("")
	b.SignIn(username, password)
	idle := func(seconds int) {
		browser.Eval[any](b, `seconds => {
			const now = Date.now;
			Date.now = () => now() + seconds * 1000;
			document.dispatchEvent(new Event("visibilitychange"));
		}`, seconds)
	}
	idle(541)
	b.Says("Are you still there?")
	b.Keys("\t")
	equal(t, "the warning after a key", b.Text(".idle"), "")
	idle(120)
	equal(t, "still signed in", b.MBUN(), e.MBUN)
	idle(421)
	equal(t, "findings with the warning", strings.Join(b.Findings(), "\n"), "")
	b.Screenshot("idle-warning")
	idle(60)
	b.View("sign-in")
	b.Says("the page was cleared")

	// Leaving clears the page before the browser can keep it for its Back button.
	w.tax.send(b, w.tax.request(programmsg.PurposeForm, "Change my address"))
	b.SignIn(username, password)
	b.View("approve")
	browser.Eval[any](b, `to => {
		addEventListener("pagehide", () => sessionStorage.left = document.querySelector("main").textContent);
		setTimeout(() => location.assign(to));
	}`, w.tax.Origin)
	b.WaitURL(w.tax.Origin)
	browser.Eval[any](b, `() => { setTimeout(() => history.back()) }`)
	b.View("sign-in")
	equal(t, "what was left", browser.Eval[string](b, `() => sessionStorage.left`), "One moment")
	equal(t, "the request after Back", b.Has(".asker"), false)
}
