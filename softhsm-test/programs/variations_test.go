package programs

import (
	"context"
	"crypto"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/epass/holder"
	"github.com/epassca/epassca/internal/daemon/demo/visitor"
	"github.com/epassca/epassca/internal/protocol/programmsg"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/program"
)

func (u *user) enter(code string) *visitor.Page { return u.post("/epass/code", "code", code) }

func TestInPerson(t *testing.T) {
	s := newWorld(t).site("moves")
	u := s.user()
	replaced, code := must(s.Invite(t.Context(), "pid-1", "counter 3")), must(s.Invite(t.Context(), "pid-1", "counter 4"))
	lacks(t, "the store", s.stored(), code)
	u.refused(u.enter(replaced), "bad-code")
	u.refused(u.enter(holder.NewRecoveryCode()), "bad-code")
	u.follow(u.request(u.enter(code)).Decline())

	// Several people have the code, and one enrols.
	var rivals []*user
	var results []string
	for range 4 {
		rival := s.user()
		rivals, results = append(rivals, rival), append(results, rival.result(rival.enter(" "+strings.ToLower(strings.ReplaceAll(code, "-", " "))), s.register(s.Ticket())))
	}
	outcomes := inParallel(4, func(i int) string { return rivals[i].follow(results[i]).Refusal + rivals[i].seenAs() })
	equal(t, "outcomes", fmt.Sprint(outcomes), "map[bad-codenobody:3 pid-1:1]")
	u.refused(u.enter(code), "bad-code")
	e := s.evidenceOf("pid-1")[0]
	equal(t, "the grounds", e.Method+" "+e.Grounds[0].Value, "clerk counter 4")

	withdrawn, lapsed := must(s.Invite(t.Context(), "pid-2", "counter 4")), must(s.Invite(t.Context(), "pid-3", "counter 4"))
	e2e.Must(t, s.Deactivate(t.Context(), "pid-2"))
	u.refused(u.enter(withdrawn), "bad-code")
	s.Advance(14 * 24 * time.Hour)
	u.refused(u.enter(lapsed), "bad-code")
	_, err := s.Invite(t.Context(), "", "counter 4")
	is(t, err, program.ErrInvalid)
}

func TestGuarantor(t *testing.T) {
	s := newWorld(t).site("passports")
	guarantor, newcomer := s.user(), s.user()
	a := guarantor.enrol("1")
	guarantor.refused(guarantor.post("/attest", "pid", "pid-1"), "not-allowed")
	asked := guarantor.post("/attest", "pid", "pid-new", "text", "I have known them for two years")
	equal(t, "the purpose", guarantor.request(asked).Purpose, "attest")
	code := guarantor.codeOn(guarantor.approve(asked, a))
	overtaken := guarantor.post("/attest", "pid", "pid-new")

	guarantor.refused(guarantor.approve(guarantor.enter(code), a), "epass-in-use")
	newcomer.enrolNew(newcomer.enter(code))
	newcomer.isSeenAs("pid-new")
	guarantor.refused(guarantor.approve(overtaken, a), "not-allowed")

	enrolment := s.evidenceOf("pid-new")[0]
	attestation := must(s.Evidence(t.Context(), enrolment.Grounds[0].Value, enrolment.Grounds[1].Value))
	equal(t, "the trail", enrolment.Method+" "+attestation.Subject+" "+attestation.Value("text"), "guarantor "+a.MBUN+" I have known them for two years")

	// A guarantor's code is no way into an account that was enrolled meanwhile.
	code = guarantor.codeOn(guarantor.approve(guarantor.post("/attest", "pid", "pid-2"), a))
	s.user().enrol("2")
	guarantor.refused(guarantor.enter(code), "bad-code")
	equal(t, "forms accepted", len(s.accepted), 0)
}

func TestBusiness(t *testing.T) {
	s := newWorld(t).site("payroll")
	owner, clerk, accountant := s.user(), s.user(), s.user()
	a, own := owner.enrol("1"), accountant.enrol("2")
	owner.refused(owner.post("/admit", "business", "bakery", "name", "Clerk"), "not-allowed")
	e2e.Must(t, s.Designate(t.Context(), "bakery", "pid-1", "Owner"))
	e2e.Must(t, s.Designate(t.Context(), "books", "pid-2", "Accountant"))
	owner.isSeenAs("pid-1 bakery")
	admit := func(name string) string {
		return owner.codeOn(owner.approve(owner.post("/admit", "business", "bakery", "name", name), a))
	}
	member := func(i int) program.Member { return must(s.Members(t.Context(), "bakery"))[i] }
	remove := func(m program.Member) *visitor.Page {
		return owner.post("/remove", "business", "bakery", "member", m.ID)
	}

	clerk.enrolNew(clerk.enter(admit("Clerk")))
	clerk.isSeenAs(member(1).PID + " bakery")
	accountant.approve(accountant.enter(admit("Accountant")), own)
	accountant.isSeenAs("pid-2 books bakery")
	for _, u := range []*user{clerk, accountant} {
		u.refused(u.post("/admit", "business", "bakery", "name", "Friend"), "not-allowed")
		u.refused(u.post("/remove", "business", "bakery", "member", member(1).ID), "not-allowed")
	}
	owner.refused(remove(member(0)), "not-allowed")
	owner.refused(remove(program.Member{ID: "other"}), "not-found")

	unused := admit("Accountant again")
	accountant.refused(accountant.approve(accountant.enter(unused), own), "epass-in-use")
	e2e.Must(t, owner.approve(remove(member(3)), a).Err())
	clerk.refused(clerk.enter(unused), "bad-code")
	e2e.Must(t, owner.approve(remove(member(2)), a).Err())
	accountant.isSeenAs("pid-2 books")
	all := s.evidenceOf("pid-1")
	equal(t, "the last evidence", all[len(all)-1].Purpose+" "+all[len(all)-1].Value("name"), "remove Accountant")

	// Authority is checked again when the signature arrives.
	admission, removal := owner.post("/admit", "business", "bakery", "name", "Late"), remove(member(1))
	e2e.Must(t, s.Designate(t.Context(), "bakery", member(1).PID, "Clerk"))
	owner.refused(owner.approve(admission, a), "not-allowed")
	owner.refused(owner.approve(removal, a), "not-allowed")
	equal(t, "members", len(must(s.Members(t.Context(), "bakery"))), 2)
}

func shareName(_ context.Context, pid, language string) ([]program.Field, error) {
	return []program.Field{{Name: "name", Label: program.Text{English: "Name", French: "Nom"}.In(language), Value: "holder of " + pid}}, nil
}

func findByName(_ context.Context, fields []program.Field) (string, error) {
	return "known as " + fields[0].Value, nil
}

func TestReferral(t *testing.T) {
	w := newWorld(t)
	knows := w.site("moves", func(c *program.Config) { c.Recipients = map[string]program.ShareFunc{"passports": shareName} })
	trusting := func(c *program.Config) { c.Referrers = map[string]program.ReferralFunc{"moves": findByName} }
	asks, stranger := w.site("passports", trusting), w.site("lottery", trusting)
	there := knows.user().enrol("1")
	u := asks.user()
	contains(t, u.get("/epass/").Body, "/epass/ask?program=moves")
	ask := func(u *user) *visitor.Page { return u.follow(u.get("/epass/ask?program=moves").Link) }
	u.refused(ask(u.at(stranger)), "not-allowed")
	u.refused(u.get("/epass/ask?program=lottery"), "not-found")

	// Not signed in there yet, and then unwilling.
	consent := u.approve(ask(u), there)
	equal(t, "the consent", fmt.Sprint(u.request(consent).Fields), "[{Share with passports (https://passports.example)} {Name holder of pid-1}]")
	contains(t, u.follow(u.follow(u.request(consent).Decline()).Link).Body, "Cancelled")
	equal(t, "evidence without consent", len(knows.evidenceOf("pid-1")), 1)

	back := u.approve(ask(u), there).Link
	_, sealed, _ := strings.Cut(back, "#result=")
	compact := must(programmsg.Open(sealed, asks.config.Keys.Decrypter))
	lacks(t, "the referral", payloadOf("#request="+compact), there.MBUN, "x5c")
	other := asks.user()
	other.get("/epass/ask?program=moves")
	other.refused(other.follow(back), "stale")

	// Neither a third program nor the holder can speak for the one that was asked.
	var referral programmsg.Referral
	must(programmsg.Parse(compact, programmsg.ReferralType, false, &referral))
	forged := func(issuer string, key crypto.Signer) *visitor.Page {
		referral.Issuer = issuer
		return u.follow(asks.deliver(must(programmsg.Sign(programmsg.ReferralType, referral, key, nil))))
	}
	u.refused(forged("moves", stranger.config.Keys.Signer), "bad-message")
	u.refused(forged("lottery", stranger.config.Keys.Signer), "bad-message")
	u.refused(u.follow(asks.forge(u.get("/epass/ask?program=moves"), there, nil)), "bad-message")

	kept := u.copied()
	here := u.enrolNew(u.follow(back))
	u.isSeenAs("known as holder of pid-1")
	kept.refused(kept.follow(back), "stale")
	enrolment, signed := asks.evidenceOf("known as holder of pid-1")[0], knows.evidenceOf("pid-1")[1]
	equal(t, "the enrolment", enrolment.Method+enrolment.Subject+enrolment.Grounds[2].Value, "referral"+here.MBUN+compact)
	equal(t, "the consent", signed.Purpose+" "+signed.Value("name"), "consent holder of pid-1")

	late := u.get("/epass/ask?program=moves").Link
	w.Advance(20 * time.Minute)
	u.refused(u.follow(late), "stale")
}
