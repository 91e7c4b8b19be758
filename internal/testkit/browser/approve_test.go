package browser_test

import (
	"encoding/base64"
	"encoding/json"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/protocol/programmsg"
	"github.com/epassca/epassca/internal/testkit/browser"
	"github.com/epassca/epassca/internal/testkit/e2e"
)

var address = []programmsg.Field{
	{Name: "street", Label: "New address", Value: "1 Example Street\nSampleton ON  K0K 0K0"},
	{Name: "unit", Label: "Unit"},
	{Name: "from", Label: "Moving on", Value: "1 July"},
}

func TestApprove(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	b := browser.Open(t)

	enrol := w.tax.request(programmsg.PurposeEnrol, "Use my epass with this service")
	enrol.Ticket = w.tax.ticket("")
	w.tax.send(b, enrol)
	b.Says("Address Change Online", w.tax.Origin)
	b.Audit("register-for-program")
	history, err := chromedp.Run(b.Context, chromedp.NavigationEntries())
	e2e.Must(t, err)
	equal(t, "the history's entry", history.Entries[history.CurrentIndex].URL, w.EpassURL+"/")
	b.Register(username, password, answers)
	contains(t, b.Approve(), enrol.Title)
	mbun := w.tax.result(b, enrol)
	equal(t, "signer", mbun, w.login(username, password).MBUN)

	signIn := w.tax.request(programmsg.PurposeSignIn, "Ouvrir une session")
	signIn.Lang = "fr"
	w.tax.send(b, signIn)
	b.Says("Changement d’adresse en ligne", "Ouvrir une session", "Se connecter et approuver")
	b.Audit("sign-in-for-program")
	b.SignIn(username, password)
	equal(t, "signer", w.tax.result(b, signIn), mbun)

	form := w.tax.request(programmsg.PurposeForm, "Change my address", address...)
	form.Signer = mbun
	w.account("someone else", password, nil)
	w.tax.send(b, form)
	b.SignIn("someone else", password)
	b.View("other-epass")
	b.Audit("other-epass")
	b.SignIn(username, password)
	b.Audit("approve")
	shown := b.Approve()
	for _, field := range address {
		contains(t, shown, field.Label+"\n"+field.Value)
	}
	equal(t, "signer", w.tax.result(b, form), mbun)

	forgotten := w.tax.request(programmsg.PurposeSignIn, "Sign in")
	forgotten.Ticket = w.tax.ticket(mbun)
	w.tax.send(b, forgotten)
	b.Recover("new name", browser.Proof{Answers: answers}, password2)
	b.Approve()
	equal(t, "signer after recovery", w.tax.result(b, forgotten), mbun)

	odd := w.tax.request("anything", `<img src=x onerror="document.title='run'">`,
		programmsg.Field{Name: "a", Label: "<b>Pay</b> {}", Value: "1\u00ad0\u3164 &amp; $&"},
		programmsg.Field{Name: "b", Label: "עברית", Value: strings.Repeat("W", 300) + "a" + strings.Repeat("\u030d", 100)})
	odd.Expires = time.Now().Add(-time.Minute).Unix()
	w.tax.send(b, odd)
	b.SignIn("new name", password2)
	b.Says(odd.Title, "<b>Pay</b> {}", "1U+00AD0U+3164 &amp; $&", "the request has expired")
	equal(t, "markup", b.Has("#statement :is(img, b)"), false)
	b.Audit("approve-odd")
	b.Decline()
	equal(t, "after declining", b.URL(), odd.CancelURL())

	w.tax.send(b, enrol)
	b.Decline()
	equal(t, "after cancelling", b.URL(), enrol.CancelURL())
}

// The page and package programmsg have to agree on each of these.
func TestBadRequests(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	other := addProgram(t, w.Appliance.Appliance, "pension", "Pension", "Pension")
	good := e2e.Decode[map[string]any](t, asJSON(t, w.tax.request(programmsg.PurposeForm, "Title", address...)))
	sign := func(typ string, payload any, by *site) string {
		compact, err := programmsg.Sign(typ, payload, by.Signer, nil)
		e2e.Must(t, err)
		return compact
	}
	with := func(member string, value any) string {
		payload := maps.Clone(good)
		if payload[member] = value; value == nil {
			delete(payload, member)
		}
		return sign(programmsg.RequestType, payload, w.tax)
	}
	field := func(name, label, value string) programmsg.Field {
		return programmsg.Field{Name: name, Label: label, Value: value}
	}
	fields := func(list ...programmsg.Field) string { return with("fields", list) }
	var many, large []programmsg.Field
	for i := range programmsg.MaxFields + 1 {
		many = append(many, field(strings.Repeat("a", i+1), "A", ""))
		large = append(large, field(strings.Repeat("a", i+1), "A", strings.Repeat("x", 2000)))
	}
	claims := `"iss":"tax","aud":"` + w.EpassURL + `","purpose":"register","exp":1,"jti":"` + programmsg.NewNonce() + `"`
	ticket := func(members string) string {
		return with("ticket", sign(holderapi.TicketType, json.RawMessage("{"+members+"}"), w.tax))
	}
	whole := with("v", 1)

	accepted := []string{whole, ticket(claims), with("title", strings.Repeat("é", 100)), with("title", `": \":`), fields(many[1:]...)}
	refused := []string{
		"", "a.b.c", whole + ".", whole[:len(whole)-5],
		base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none","typ":"epass-request+jwt"}`)) + "." + strings.Split(whole, ".")[1] + ".",
		sign(programmsg.RequestType, good, other), sign(programmsg.ReferralType, good, w.tax), sign(programmsg.RequestType, []int{}, w.tax),
		sign(programmsg.RequestType, json.RawMessage(`{"title":"Other",`+asJSON(t, good)[1:]), w.tax),
		with("iss", "nobody"), with("aud", other.Origin), with("aud", []string{w.EpassURL}), with("v", 2), with("exp", nil), with("exp", 1.5),
		with("extra", "x"), with("__proto__", "x"), with("lang", "de"), with("nonce", "short"), with("purpose", "Sign in"), with("signer", "me"),
		with("return", other.Origin+"/"), with("return", w.tax.Origin), with("return", w.tax.Origin+"@localhost/"),
		with("return", w.tax.Origin+"/#x"), with("return", w.tax.Origin+`/\x`), with("return", "javascript:1"),
		with("title", ""), with("title", "a\nb"), with("title", strings.Repeat("é", 101)), with("title", 7),
		fields(many...), fields(large[:7]...), fields(field("a", "A", ""), field("a", "B", "")), fields(field("a", "", "")),
		fields(field("a", "A", strings.Repeat("x", 2001))), with("fields", []any{nil}), with("fields", "x"),
		with("ticket", other.ticket("")), ticket(claims + `,"sub":"Jo Example"`), ticket(`"jti":"Jo Example",` + claims),
	}
	for _, r := range "\x00\r\u0085\u061c\u200b\u200f\u2028\u202e\u2066\ufeff\ufffd\U000e0041" {
		refused = append(refused, fields(field("a", "A", "1"+string(r)+"2")))
	}

	b := w.open("#request=" + with("return", other.Origin+"/"))
	b.View("failure")
	equal(t, "refusal", b.Settle(), "bad-request")
	equal(t, "a way onward", b.Has("main :is(a, button, input)"), false)
	equal(t, "address", b.URL(), w.EpassURL+"/")
	b.Audit("bad-request")

	body, err := e2e.Get(w.EpassURL + holderapi.PathPrograms)
	e2e.Must(t, err)
	list := e2e.Decode[holderapi.ProgramList](t, string(body))
	for want, requests := range map[bool][]string{true: accepted, false: refused} {
		for i, compact := range requests {
			got := browser.Eval[string](b, `async (compact, programs) => (await `+importModule+`("program-messages.js"))
				.readRequest(compact, programs).then(() => "", e => e.code)`, compact, list.Programs)
			if _, _, err := programmsg.ReadRequest(compact, w.EpassURL, list); (got == "") != want || (err == nil) != want {
				t.Errorf("case %d of those with accepted=%t: the page says %q, Go says %v", i, want, got, err)
			}
		}
	}

	w.Run("program", "disable", "tax")
	b.Go(w.EpassURL + "/#request=" + whole)
	b.View("failure")
	equal(t, "a disabled program", b.Settle(), "unknown-program")
	b.Go(w.EpassURL + "/#ticket=" + other.ticket("")[1:])
	b.View("failure")
	equal(t, "a damaged ticket", b.Settle(), "bad-ticket")
}
