package programs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/epass/holder"
	"github.com/epassca/epassca/internal/daemon/demo/visitor"
	"github.com/epassca/epassca/internal/protocol/programmsg"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/program"
)

// payloadOf returns that of the request in a link.
func payloadOf(link string) string {
	_, compact, _ := strings.Cut(link, "#request=")
	return string(must(base64.RawURLEncoding.DecodeString(strings.Split(compact, ".")[1])))
}

func requestIn(link string) (r programmsg.Request) {
	if err := json.Unmarshal([]byte(payloadOf(link)), &r); err != nil {
		panic(err)
	}
	return r
}

// forge answers a request as a client that keeps no rules might.
func (s *site) forge(p *visitor.Page, a *account, edit func(*programmsg.Approval)) string {
	r := requestIn(p.Link)
	approval := programmsg.Approval{Statement: r.Statement, Audience: s.config.Keys.Name, Origin: s.origin}
	if edit != nil {
		edit(&approval)
	}
	return s.deliver(must(programmsg.Sign(programmsg.ApprovalType, approval, a.Key, append([]*x509.Certificate{a.Certificate}, a.Chain...))))
}

func (s *site) deliver(jws string) (link string) {
	return s.origin + "/epass/return#result=" + must(programmsg.Seal(jws, s.config.Keys.EncryptionCertificate.PublicKey.(*ecdsa.PublicKey)))
}

func TestResultBelongsToOneBrowserOnce(t *testing.T) {
	s := newWorld(t).site("moves")
	u, other := s.user(), s.user()
	a := u.enrol("1")
	other.get("/epass/sign-in") // so that it has a flow of its own
	for _, asked := range []*visitor.Page{u.post("/sign"), u.get("/epass/sign-in"), u.identify("1")} {
		result := u.result(asked, a)
		other.refused(other.follow(result), "stale")
		other.refused(other.follow(u.request(asked).Decline()), "stale")
		other.isSeenAs("nobody")
		outcomes := inParallel(6, func(int) string { return u.copied().follow(result).Refusal })
		equal(t, "outcomes", fmt.Sprint(outcomes), "map[:1 stale:5]")
	}
	equal(t, "forms accepted", len(s.accepted), 1)
	equal(t, "evidence", len(s.evidenceOf("pid-1")), 3)

	declined, late := u.get("/epass/sign-in"), u.get("/epass/sign-in")
	contains(t, u.follow(u.request(declined).Decline()).Body, "Cancelled")
	u.refused(u.approve(declined, a), "stale")
	s.Advance(20 * time.Minute)
	u.refused(u.approve(late, a), "stale")
}

func TestManyTabsFitInTheCookie(t *testing.T) {
	s := newWorld(t).site("moves")
	u := s.user()
	a := u.enrol("1")
	before := s.stored()
	var tabs []*visitor.Page
	for i := range 20 {
		tabs = append(tabs, u.get("/epass/sign-in?next=/"+strings.Repeat("%26", i*25)))
		if size := len(tabs[i].Header.Get("Set-Cookie")); size > 4096 {
			t.Fatalf("a cookie of %d bytes", size)
		}
	}
	equal(t, "the store is untouched", s.stored() == before, true)
	e2e.Must(t, u.approve(tabs[18], a).Err())
	e2e.Must(t, u.approve(tabs[19], a).Err())
	u.refused(u.approve(tabs[0], a), "stale")
}

func TestOnlyWhatWasAskedIsAccepted(t *testing.T) {
	s := newWorld(t).site("moves")
	u := s.user()
	a, neighbour := u.enrol("1"), s.user().enrol("2")
	asked, signIn := u.post("/sign", "text", "ten"), u.get("/epass/sign-in")
	for _, edit := range []func(*programmsg.Approval){
		func(a *programmsg.Approval) { a.Fields[0].Value = "ten thousand" },
		func(a *programmsg.Approval) { a.Fields[0].Label = "Other" },
		func(a *programmsg.Approval) { a.Fields = nil },
		func(a *programmsg.Approval) { a.Title = "Other" },
		func(a *programmsg.Approval) { a.Lang = "fr" },
		func(a *programmsg.Approval) { a.Purpose = "sign-in" },
		func(a *programmsg.Approval) { a.Audience = "benefits" },
		func(a *programmsg.Approval) { a.Origin = "https://benefits.example" },
		func(a *programmsg.Approval) { a.Nonce = requestIn(signIn.Link).Nonce },
	} {
		u.refused(u.follow(s.forge(asked, a, edit)), "bad-message")
	}
	_, err := u.request(asked).Approve(neighbour.Epass)
	is(t, err, holder.ErrOtherEpass)
	u.refused(u.follow(s.forge(asked, neighbour, nil)), "other-signer")
	borrowed := *a.Epass
	borrowed.Key = neighbour.Key
	u.refused(u.follow(s.forge(asked, &account{Epass: &borrowed}, nil)), "bad-message")
	for _, result := range []string{"", "x", "a.b.c.d.e", strings.Repeat("A", programmsg.MaxResultSize+1), strings.Repeat("A", 1<<20)} {
		u.refused(u.post("/epass/return", "result", result), "bad-message")
	}
	equal(t, "forms accepted", len(s.accepted), 0)
	e2e.Must(t, u.follow(s.forge(asked, a, nil)).Err())

	for _, form := range [][]string{
		{"purpose", "sign-in"}, {"purpose", "A form"}, {"text", "\u202egnp"}, {"text", strings.Repeat("x", 2001)}, {"next", "//other.example"},
	} {
		u.refused(u.post("/sign", form...), "invalid")
	}
}

// atTwoPrograms is one browser and one epass, enrolled at two programs and signed in at the first.
func atTwoPrograms(t *testing.T) (u, v *user, a *account) {
	w := newWorld(t)
	u = w.site("moves").user()
	a = u.enrol("1")
	v = u.at(w.site("benefits"))
	e2e.Must(t, v.approve(v.identify("1"), a).Err())
	v.post("/epass/sign-out")
	return u, v, a
}

func TestProgramCannotUseASignatureElsewhere(t *testing.T) {
	u, v, a := atTwoPrograms(t)
	first, second := u.site, v.site
	// The first program asks for a signature over the second's nonce, and passes it on.
	challenge := requestIn(v.get("/epass/sign-in").Link)
	result := first.forge(u.get("/epass/sign-in"), a, func(a *programmsg.Approval) { a.Statement = challenge.Statement })
	_, sealed, _ := strings.Cut(result, "#result=")
	v.refused(v.post("/epass/return", "result", sealed), "bad-message")
	v.refused(v.follow(second.deliver(must(programmsg.Open(sealed, first.config.Keys.Decrypter)))), "bad-message")
}

func TestProgramCannotUseACookieElsewhere(t *testing.T) {
	u, v, a := atTwoPrograms(t)
	second := v.site
	v.get("/epass/sign-in")
	// Not even under the other's names.
	asked := u.identify("1")
	_, suffix, _ := strings.Cut(v.cookies()[0].Name, "flows")
	for _, cookie := range u.cookies() {
		cookie.Name, cookie.Secure = cookie.Name[:len(cookie.Name)-len(suffix)]+suffix, true
		v.Client.Jar.SetCookies(must(url.Parse(second.origin)), []*http.Cookie{cookie})
	}
	equal(t, "cookies planted", len(v.cookies()), 2)
	v.isSeenAs("nobody")
	v.refused(v.follow(second.forge(asked, a, nil)), "stale")
}

func TestProgramCannotUseATicketElsewhere(t *testing.T) {
	u, v, _ := atTwoPrograms(t)
	second, challenge := v.site, requestIn(v.get("/epass/sign-in").Link)
	challenge.Ticket = u.request(u.identify("1")).RegistrationTicket
	_, err := u.client.ReadRequest(t.Context(), challenge.Audience+"/#request="+must(programmsg.Sign(programmsg.RequestType, challenge, second.config.Keys.Signer, nil)))
	is(t, err, &holder.Error{Code: "malformed-message"})
}

func TestProgramCannotMakeAnEpassCountElsewhere(t *testing.T) {
	u, v, _ := atTwoPrograms(t)
	minted := u.enrol("1")
	u.isSeenAs("pid-1")
	v.refused(v.signIn(minted), "not-enrolled")
	v.isSeenAs("nobody")
}

func TestOtherCertificatesOfOurCAAreNotEpasses(t *testing.T) {
	s := newWorld(t).site("moves")
	u := s.user()
	a := u.enrol("1")
	others := []*holder.Epass{{Key: s.config.Keys.Signer, Certificate: s.config.Keys.SigningCertificate, Chain: a.Chain}}
	for _, profile := range []string{"server", "client", "operator"} {
		key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
		template := &x509.CertificateRequest{Subject: pkix.Name{CommonName: a.MBUN}}
		if profile == "server" {
			template.DNSNames = []string{"www.example.test"}
		}
		signed, err := s.CA.Issue(t.Context(), ca.Request{
			Profile: profile, CSR: must(x509.ParseCertificateRequest(must(x509.CreateCertificateRequest(rand.Reader, template, key)))),
		})
		e2e.Must(t, err)
		others = append(others, &holder.Epass{Key: key, Certificate: must(x509.ParseCertificate(signed.DER)), Chain: a.Chain})
	}
	s.restart(func(c *program.Config) { c.Trust.Partners = true })
	for _, e := range others {
		v := s.user()
		v.refused(v.signIn(&account{Epass: e}), "untrusted")
		v.refused(v.approve(v.identify("2"), &account{Epass: e}), "untrusted")
	}

	s.restart(func(c *program.Config) { c.Trust.Policies = []x509.OID{must(x509.ParseOID("2.999.2"))} })
	u.refused(u.signIn(a), "untrusted")
}

func TestThrottling(t *testing.T) {
	s := newWorld(t).site("moves")
	guess := func(address, number string) *visitor.Page {
		return s.userAt(address).post("/epass/enrol", "number", number, "secret", "wrong")
	}
	spellings := []string{"ab12", "AB12", "a b-1 2", "00ab12", "ａｂ１２"}
	outcomes := inParallel(30, func(i int) string { return guess("198.51.100."+strconv.Itoa(i), spellings[i%5]).Refusal })
	equal(t, "one record", fmt.Sprint(outcomes, s.guesses.Load()), "map[no-match:5 throttled:25] 5")
	u := s.user()
	locked := u.identify("ab12")
	u.refused(locked, "throttled")
	contains(t, locked.Body, "Try again in 1")
	u.refused(u.post("/epass/forgot", "number", "ab12", "secret", "secret-ab12", "epass.consent", "on"), "throttled")

	for _, window := range []time.Duration{15 * time.Minute, time.Hour, 4 * time.Hour} {
		s.restart()
		s.Advance(window / 2)
		u.refused(u.identify("ab12"), "throttled")
		s.Advance(window / 2)
		equal(t, "the next round", inParallel(6, func(int) string { return guess("198.51.100.1", "ab12").Refusal })["no-match"], 5)
	}
	s.Advance(16 * time.Hour)
	e2e.Must(t, u.identify("ab12").Err())

	outcomes = inParallel(30, func(i int) string { return guess(fmt.Sprintf("2001:db8::%x", i+1), "n"+strconv.Itoa(i)).Refusal })
	equal(t, "one client", fmt.Sprint(outcomes), "map[no-match:20 throttled:10]")
	u.refused(s.userAt("2001:db8::ffff").post("/epass/code", "code", holder.NewRecoveryCode()), "throttled")
	u.refused(guess("2001:db8:0:1::1", "n0"), "no-match")

	// Blank answers, outages and successes cost no tries, but tickets are counted too.
	for range 10 {
		equal(t, "a blank", u.post("/epass/enrol", "number", "7").Status, http.StatusBadRequest)
		u.refused(u.post("/epass/enrol", "number", "7", "secret", "outage"), "failed")
		e2e.Must(t, u.identify("7").Err())
	}
	u.refused(u.identify("7"), "throttled")
	e2e.Must(t, u.identify("8").Err())

	s.Advance(9 * 24 * time.Hour)
	u.identify("8")
	equal(t, "tallies left", strings.Count(s.stored(), "tally/"), 2)
}
