package browser_test

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	cdpbrowser "github.com/chromedp/cdproto/browser"
	"github.com/chromedp/chromedp"

	"github.com/epassca/epassca/epass/holder"
	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/testkit/browser"
	"github.com/epassca/epassca/internal/testkit/e2e"
)

// downloaded presses the download button and returns the file.
func downloaded(t *testing.T, b *browser.Tab, name string) (data []byte) {
	t.Helper()
	dir := t.TempDir()
	_, err := chromedp.CallBrowser(b.Context, cdpbrowser.SetDownloadBehavior, cdpbrowser.SetDownloadBehaviorParams{
		Behavior: "allow", DownloadPath: dir, BrowserContextID: chromedp.FromContext(b.Context).BrowserContextID,
	})
	e2e.Must(t, err)
	b.Press("download")
	e2e.Eventually(t, func() (err error) {
		if data, err = os.ReadFile(filepath.Join(dir, name)); err == nil && len(data) == 0 {
			err = errors.New("the download is empty")
		}
		return err
	})
	return data
}

func TestRegisterAndRoam(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.account("taken", password, nil)
	ticket := w.tax.ticket("")
	b := w.open("#ticket=" + ticket)
	b.View("register")
	equal(t, "address", b.URL(), w.EpassURL+"/")
	b.Audit("register")

	b.Refused("text-required")
	b.Fill("username", " TAKEN ")
	b.Fill("new-password", "too short")
	b.Refused("password-too-short")
	b.Fill("new-password", "passwordpassword123")
	b.Refused("password-too-obvious")
	equal(t, "focus", b.Has("[name=new-password][aria-invalid=true]:focus"), true)
	b.Audit("register-error")
	b.Fill("new-password", password)
	b.Refused("username-taken")
	b.Fill("username", username)
	b.Tick("questions")
	b.Refused("bad-answers")
	b.Answer(answers)
	b.Says("Answered: 5 of 5")
	b.Audit("register-questions")
	b.Press("show-new-password")
	equal(t, "password on show", b.Has("[name=new-password][type=text]"), true)
	b.Submit()

	b.View("code")
	b.Audit("code")
	b.Refused("tick-required")
	saved := downloaded(t, b, "epass-recovery-code.txt")
	code := b.SaveCode()
	contains(t, string(saved), "\n"+code+"\n")
	mbun := b.MBUN()
	b.Says("None to show", "You have answered five.")

	e := w.login(username, password)
	equal(t, "MBUN", mbun, e.MBUN)
	equal(t, "serial", b.Text("#serial"), serial(e))
	b.Says(e.Certificate.NotBefore.Format("January 2, 2006"), e.Certificate.NotAfter.Format("January 2, 2006"), e.Certificate.Issuer.CommonName)
	cert, err := pkifile.ParseCertificate(downloaded(t, b, "epass.pem"))
	e2e.Must(t, err)
	equal(t, "downloaded certificate", cert.Equal(e.Certificate), true)

	// Another Chromium, with the keyboard alone.
	other := browser.Launch(t)
	other.Go(w.EpassURL)
	other.View("sign-in")
	other.Says("Start at the service that you want to use")
	other.Audit("sign-in")
	other.Keys("\t" + strings.ToUpper(username) + "\t" + password + "\r")
	equal(t, "roaming", other.MBUN(), mbun)
	equal(t, "focus on the heading", other.Has("h1:focus"), true)
	if strings.Contains(other.Text("main"), "None to show") {
		t.Error("the previous sign-in is not shown")
	}
	other.Audit("account")
	other.Keys("\t\r")
	other.View("sign-in")
	other.Says("You are signed out.")

	// The link is opened in the same tab this time, which changes only the fragment.
	browser.Eval[any](other, `ticket => { location.hash = "ticket=" + ticket }`, ticket)
	other.View("register")
	other.Fill("username", "second")
	other.Fill("new-password", password)
	other.Refused("ticket-spent")

	// What the browser made of the code and the answers is what Go makes of them.
	for _, proof := range []holder.Proof{{Username: username, RecoveryCode: code}, {Username: username, Answers: answers}} {
		_, err := w.client.Revoke(t.Context(), proof)
		e2e.Must(t, err)
	}
}

func TestManage(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	first, oldCode := w.account(username, password, nil)
	b := w.open("")
	b.SignIn(username, password)

	b.Press("password")
	b.Audit("password")
	b.Fill("current-password", password3)
	b.Fill("new-password", password2)
	b.Refused("wrong-password")
	b.Fill("current-password", password)
	b.Submit()
	b.Says("Your password is changed.")
	equal(t, "certificate after a plain change", serial(w.login(username, password2)), serial(first))

	b.Press("password")
	b.Fill("current-password", password2)
	b.Fill("new-password", password3)
	b.Tick("compromised")
	b.Submit()
	b.Says("Now replace your recovery code")
	current := w.login(username, password3)
	equal(t, "serial shown", b.Text("#serial"), serial(current))
	contains(t, w.status(first), "revoked")

	b.Press("new-code")
	b.Audit("new-code")
	b.Fill("current-password", password3)
	b.Submit()
	b.SaveCode()

	b.Press("questions")
	b.Fill("current-password", password3)
	b.Answer(answers)
	b.Submit()
	equal(t, "questions", len(w.login(username, password3).Questions), 5)
	b.Press("questions")
	b.Audit("questions")
	b.Fill("current-password", password3)
	b.Tick("remove")
	b.Submit()
	equal(t, "questions after removal", len(w.login(username, password3).Questions), 0)

	b.Press("revoke")
	b.Audit("revoke")
	b.Prove(username, browser.Proof{Code: holder.NewRecoveryCode()})
	b.Refused("tick-required")
	b.Audit("revoke-proof")
	b.Tick("understood")
	b.Tick("compromised")
	b.Refused("wrong-recovery-code")
	b.Fill("code", oldCode) // it was replaced, and still revokes
	b.Submit()
	b.View("revoked")
	b.Audit("revoked")
	contains(t, w.status(current), "keyCompromise")

	equal(t, "signing in", b.TrySignIn(username, password3), "epass-revoked")
	b.Says("This epass was revoked")
	b.Press("language")
	b.Says("Cet epass a été révoqué")
}

func TestRecover(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	first, code := w.account(username, password, answers)
	b := w.open("")
	b.Press("recover")
	b.Audit("recover")
	b.Prove(username, browser.Proof{Code: code[1:]})
	b.Fill("new-password", password2)
	b.Refused("bad-recovery-code")
	b.Audit("recover-code")
	b.Fill("code", " "+strings.ToLower(strings.ReplaceAll(code, "-", " ")))
	b.Submit()
	next := b.SaveCode()
	equal(t, "MBUN after recovery by code", b.MBUN(), first.MBUN)
	contains(t, w.status(first), "superseded")

	b.Press("sign-out")
	equal(t, "the old password", b.TrySignIn(username, password), "wrong-password")
	b.Press("recover")
	b.Prove(username, browser.Proof{Code: code})
	b.Fill("new-password", password3)
	b.Refused("wrong-recovery-code")
	b.Press("back")
	wrong := maps.Clone(answers)
	wrong["animal"] = "crow"
	b.Prove(username, browser.Proof{Answers: wrong})
	b.Fill("new-password", password3)
	b.Refused("wrong-answers")
	b.Audit("recover-answers")
	b.Answer(answers)
	b.Submit()
	if code = b.SaveCode(); code == next {
		t.Error("the recovery code was not replaced")
	}
	equal(t, "MBUN after recovery by answers", w.login(username, password3).MBUN, first.MBUN)

	b.Go(w.EpassURL + "/#ticket=" + w.tax.ticket(first.MBUN))
	b.View("recover")
	b.Audit("recover-ticket")
	b.Recover("new name", browser.Proof{Code: code}, password)
	equal(t, "MBUN under a new username", w.login("new name", password).MBUN, first.MBUN)
	b.Press("sign-out")
	equal(t, "the old username", b.TrySignIn(username, password), "wrong-password")
}

func TestLockoutsAndSuspension(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "login_tries = 1", `login_lockout = "5h"`, "max_wrong_answers = 1")
	e, code := w.account(username, password, answers)
	b := w.open("")
	for _, name := range []string{"nobody", username} {
		equal(t, name, b.TrySignIn(name, password2), "wrong-password")
		equal(t, name, b.TrySignIn(name, password), "locked-out")
		b.Says("You can try again in 5 hours. Your recovery code still works")
	}
	b.Audit("locked-out")
	b.Press("language")
	b.Says("Vous pourrez réessayer dans 5")
	b.Press("language")

	b.Press("recover")
	wrong := maps.Clone(answers)
	wrong["animal"] = "crow"
	b.Prove(username, browser.Proof{Answers: wrong})
	b.Fill("new-password", password2)
	b.Refused("wrong-answers")
	b.Answer(answers)
	b.Refused("questions-closed")
	b.Press("back")
	b.Recover(username, browser.Proof{Code: code}, password2)
	b.Press("sign-out")

	w.Run("account", "suspend", e.MBUN)
	equal(t, "suspended", b.TrySignIn(username, password2), "epass-suspended")
	b.Says("suspended", e.MBUN)
	b.Audit("suspended")
	w.Run("account", "release", e.MBUN)
	b.Submit()
	b.Says("Your questions were closed")
	b.Audit("account-warning")
}

func TestOnlyWhatTheOperatorAllows(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "recovery_by_answers = false")
	b := w.open("#ticket=" + w.tax.ticket(""))
	b.View("register")
	equal(t, "questions offered", b.Has("select, [name=questions]"), false)
	code := b.Register(username, password, nil)
	equal(t, "questions in the account", b.Has("[data-action=questions]"), false)
	b.Revoke(username, browser.Proof{Code: code})

	w = newWorld(t, "recovery_by_code = false")
	b.Go(w.EpassURL + "/#ticket=" + w.tax.ticket(""))
	b.Fill("username", username)
	b.Fill("new-password", password)
	b.Refused("bad-answers")
	b.Answer(answers)
	b.Submit()
	b.View("account")
	equal(t, "a code in the account", b.Has("[data-action=new-code]"), false)
	b.Revoke(username, browser.Proof{Answers: answers})
}

func TestWalletsCrossBetweenGoAndTheBrowser(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	b := browser.Open(t)
	// Each pair is the same text as two keyboards would give it.
	for _, c := range []struct{ name, secret [2]string }{
		{[2]string{" Éloïse Straße", "E\u0301LOI\u0308SE STRASSE"}, [2]string{"crème brûlée à l’érable", "cre\u0300me bru\u0302le\u0301e a\u0300 l'e\u0301rable"}},
		{[2]string{"ΟΔΥΣΣΕΥΣ ᐃᓄᒃ", "οδυσσευς ᐃᓄᒃ"}, [2]string{"ｶﾞｷﾞ 密码 пароль كلمة\u200f 한글 🍁", "ガギ 密码 пароль كلمة \u1112\u1161\u11ab\u1100\u1173\u11af 🍁\ufe0f"}},
	} {
		b.Go(w.EpassURL + "/#ticket=" + w.tax.ticket(""))
		b.Register(c.name[0]+"2", c.secret[0], nil)
		equal(t, "from the browser to Go", w.login(c.name[1]+"2", c.secret[1]).MBUN, b.MBUN())

		e, _ := w.account(c.name[0], c.secret[0], nil)
		b.Press("sign-out")
		b.SignIn(c.name[1], c.secret[1])
		equal(t, "from Go to the browser", b.MBUN(), e.MBUN)
	}
}

func BenchmarkSignIn(b *testing.B) {
	w := newWorld(b)
	w.account(username, password, nil)
	tab := w.open("")
	for b.Loop() {
		b.StopTimer()
		tab.Fill("username", username)
		tab.Fill("current-password", password)
		b.StartTimer()
		tab.Submit()
		tab.View("account")
		b.StopTimer()
		tab.Press("sign-out")
		b.StartTimer()
	}
}
