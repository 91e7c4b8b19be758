package programs

import (
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/program"
)

// pastMaxAge is the default StatusMaxAge and one tick of the CA's clock, which counts whole seconds.
const pastMaxAge = time.Minute + time.Second

func TestEnrolAndSignIn(t *testing.T) {
	s := newWorld(t).site("moves")
	u := s.user()
	u.isSeenAs("nobody")
	asked := u.identify("1234567")
	equal(t, "the referrer policy", asked.Header.Get("Referrer-Policy"), "no-referrer")
	lacks(t, "the request", payloadOf(asked.Link), "1234567")
	a := u.enrolNew(asked)
	u.isSeenAs("pid-1234567")

	enrolment := s.evidenceOf("pid-1234567")[0]
	equal(t, "the method", enrolment.Method, "answers")
	equal(t, "the grounds", enrolment.Grounds[1].Value, "secret-1234567")
	mapping := must(s.Mappings(t.Context(), "pid-1234567"))[0]
	equal(t, "the mapping", mapping.Subject+mapping.Evidence, a.MBUN+enrolment.ID)
	lacks(t, "the store", s.stored(), "secret-1234567", "192.0.2.3")

	roaming := s.user()
	arrived := roaming.approve(roaming.get("/epass/sign-in?next=/deep%3Fx%3D1"), a)
	equal(t, "the page after", arrived.URL.RequestURI()+" "+arrived.Body, "/deep?x=1 pid-1234567")
	for _, next := range []string{"//other.example", "https://other.example", "/%5Cother.example", "/%09/other.example"} {
		equal(t, next, roaming.approve(roaming.get("/epass/sign-in?next="+next), a).URL.String(), s.origin+"/")
	}
	u.refused(s.user().signIn(s.register(s.Ticket())), "not-enrolled")

	kept := u.copied()
	contains(t, u.post("/epass/sign-out").Body, "You have signed out")
	kept.isSeenAs("nobody")
	roaming.isSeenAs("pid-1234567")
	s.Advance(time.Hour)
	roaming.isSeenAs("nobody")
	roaming.refused(roaming.post("/sign"), "signed-out")
	lacks(t, "the log", s.log.String(), "1234567", a.MBUN, "192.0.2.3")
}

func TestCookiesAndCrossOriginRequests(t *testing.T) {
	s := newWorld(t).site("moves")
	u := s.user()
	asked := u.identify("1")
	result := u.result(asked, s.register(s.Ticket()))
	u.Client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	set := append(asked.Header.Values("Set-Cookie"), u.follow(result).Header.Values("Set-Cookie")...)
	equal(t, "cookies set", len(set), 3)
	for _, cookie := range set {
		contains(t, cookie, "__Host-", "; Secure", "; HttpOnly", "; SameSite=Lax", "; Path=/")
	}

	for _, path := range []string{"/sign", "/epass/sign-out", "/epass/return", "/epass/enrol", "/epass/code"} {
		for _, header := range []http.Header{
			{}, {"Origin": {"null"}}, {"Origin": {"https://other.example"}},
			{"Sec-Fetch-Site": {"same-site"}}, {"Sec-Fetch-Site": {"cross-site"}, "Origin": {s.origin}},
		} {
			r := must(http.NewRequestWithContext(t.Context(), http.MethodPost, s.origin+path, nil))
			r.Header = header
			response, err := u.Client.Do(r)
			e2e.Must(t, err)
			e2e.Must(t, response.Body.Close())
			equal(t, path, response.Header.Get("Epass-Error"), "cross-origin")
		}
	}
	u.isSeenAs("pid-1")
}

func TestRevocationEndsSessions(t *testing.T) {
	for name, crlOnly := range map[string]bool{"OCSP": false, "CRL": true} {
		t.Run(name, func(t *testing.T) {
			s := newWorld(t).site("moves", func(c *program.Config) { c.CRLOnly = crlOnly })
			u := s.user()
			a := u.enrol("1")
			s.Advance(pastMaxAge)
			u.isSeenAs("pid-1")
			u.isSeenAs("pid-1") // now both nodes have "good" in their caches
			form := u.result(u.post("/sign"), a)

			s.setStatus(a, "certificateHold")
			if !crlOnly {
				u.refused(u.follow(form), "revoked")
			}
			s.Advance(pastMaxAge)
			u.refused(u.follow(form), "revoked")
			u.isSeenAs("revoked")
			u.refused(u.signIn(a), "revoked")

			s.setStatus(a, "removeFromCRL")
			s.Advance(pastMaxAge)
			u.isSeenAs("nobody")
			u.signIn(a)
			u.isSeenAs("pid-1")
			equal(t, "forms accepted", len(s.accepted), 0)
			equal(t, "OCSP was never asked", s.ocspAsked.Load() == 0, crlOnly)
		})
	}
}

func TestNetworkCannotGetAnEpassAcceptedByBlockingStatus(t *testing.T) {
	s := newWorld(t).site("moves")
	s.ocspDown.Store(true)
	u := s.user()
	a := u.enrol("1") // by CRL
	form := u.result(u.post("/sign", "text", "kept"), a)

	s.crlDown.Store(true)
	s.Advance(pastMaxAge)
	u.isSeenAs("unavailable")
	u.refused(s.user().signIn(a), "unavailable")
	refusal := u.follow(form)
	u.refused(refusal, "unavailable")
	contains(t, refusal.Body, strings.SplitN(form, "#result=", 2)[1])

	s.ocspDown.Store(false)
	s.Advance(pastMaxAge)
	e2e.Must(t, u.follow(form).Err())
	equal(t, "the form", s.accepted[0].Value("text"), "kept")
}

func TestNewKeyIsNoticed(t *testing.T) {
	s := newWorld(t).site("moves")
	u := s.user()
	a := u.enrol("1")

	// The page renews an epass as it opens it to sign.
	asked := u.post("/sign")
	a = s.renew(a)
	e2e.Must(t, u.approve(asked, a).Err())
	s.Advance(2 * time.Minute)
	u.isSeenAs("pid-1")
	s.noticed(program.NoticeEnrolled, program.NoticeNewKey)

	recovered, owner := s.recover(a, ""), s.user()
	s.failing = errors.New("the mail is down")
	owner.refused(owner.signIn(recovered), "failed")
	s.failing = nil
	owner.signIn(recovered)
	owner.signIn(recovered)
	owner.isSeenAs("pid-1")
	u.isSeenAs("nobody") // at once, whatever is cached
	u.refused(u.signIn(a), "revoked")
	s.noticed(program.NoticeEnrolled, program.NoticeNewKey, program.NoticeNewKey)
	history := must(s.Mappings(t.Context(), "pid-1"))
	equal(t, "one mapping, with a new key", len(history) == 1 && !history[0].KeyChanged.IsZero(), true)
}

func TestMappingHistory(t *testing.T) {
	w := newWorld(t)
	s, other := w.site("moves"), w.site("benefits")
	u := s.user()
	first := u.enrol("1")
	elsewhere := u.at(other)
	elsewhere.approve(elsewhere.identify("9"), first)

	form, begun := u.result(u.post("/sign"), first), u.identify("1")
	e2e.Must(t, s.Deactivate(t.Context(), "pid-1"))
	u.isSeenAs("nobody")
	u.refused(u.follow(form), "signed-out")
	u.refused(u.approve(begun, first), "stale")
	u.refused(u.signIn(first), "not-enrolled")
	elsewhere.isSeenAs("pid-9")
	is(t, s.Deactivate(t.Context(), "pid-1"), program.ErrNotFound)

	u.approve(u.identify("1"), first)
	u.isSeenAs("pid-1")
	v := s.user()
	v.refused(v.approve(v.identify("2"), first), "epass-in-use")
	second := v.enrol("1")
	u.isSeenAs("nobody")
	u.refused(u.signIn(first), "not-enrolled")

	history := must(s.Mappings(t.Context(), "pid-1"))
	equal(t, "mappings", len(history), 3)
	for i, a := range []*account{first, first, second} {
		equal(t, "the subject", history[i].Subject, a.MBUN)
		equal(t, "active", history[i].Until.IsZero(), i == 2)
		equal(t, "its evidence", must(s.Evidence(t.Context(), "pid-1", history[i].Evidence)).Subject, a.MBUN)
	}
	s.noticed(program.NoticeEnrolled, program.NoticeReenrolled, program.NoticeReenrolled)
}

func TestForgottenUsername(t *testing.T) {
	s := newWorld(t).site("moves")
	a := s.user().enrol("1")
	u := s.user()
	without := u.post("/epass/forgot", "number", "1", "secret", "secret-1")
	equal(t, "without consent", without.Status, http.StatusBadRequest)
	u.refused(u.post("/epass/forgot", "number", "1", "secret", "wrong", "epass.consent", "on"), "no-match")
	u.refused(u.post("/epass/forgot", "number", "2", "secret", "secret-2", "epass.consent", "on"), "no-epass")

	asked := u.post("/epass/forgot", "number", "1", "secret", "secret-1", "epass.consent", "on")
	u.refused(u.follow(s.forge(asked, s.user().enrol("3"), nil)), "other-signer")
	recovered := s.recover(a, u.request(asked).RecoveryTicket)
	u.approve(asked, recovered)
	u.isSeenAs("pid-1")
	equal(t, "the last notice", s.notices[len(s.notices)-1], program.Notice{PID: "pid-1", Kind: program.NoticeNewKey})
}
