package programs

import (
	"crypto/x509"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/program"
)

func TestAReplacedKeyCannotComeBackOnOldStatus(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	s := w.site("moves", func(c *program.Config) { c.CRLOnly, c.StatusMaxAge = true, time.Hour })
	thief, owner := s.user(), s.user()
	stolen := thief.enrol("1")
	recovered := s.recover(stolen, "")
	e2e.Must(t, w.crls.Publish(t.Context(), "issuing-1-p0"))
	owner.signIn(recovered)
	if got := thief.signIn(stolen).Refusal; got != "revoked" || !strings.HasPrefix(owner.seenAs(), "pid-1") {
		t.Errorf("the old key got %q, and the owner is %q", got, owner.seenAs())
	}
}

func TestMembersAndTheirCodesEndWithTheirGrounds(t *testing.T) {
	t.Parallel()
	s := newWorld(t).site("payroll")
	owner := s.user()
	epass := owner.enrol("1")
	e2e.Must(t, s.Designate(t.Context(), "bakery", "pid-1", "Owner"))
	admit := func() string {
		return owner.codeOn(owner.approve(owner.post("/admit", "business", "bakery", "name", "Clerk"), epass))
	}

	leaver := s.user()
	left := leaver.enrolNew(leaver.enter(admit()))
	owner.approve(owner.post("/remove", "business", "bakery", "member", must(s.Members(t.Context(), "bakery"))[1].ID), epass)
	if got := s.user().signIn(left).Refusal; got != "not-enrolled" || leaver.seenAs() != "nobody" {
		t.Errorf("a removed member got %q, and is still %q", got, leaver.seenAs())
	}

	stayer := s.user()
	stayed := stayer.enrolNew(stayer.enter(admit()))
	stayer.approve(stayer.identify("2"), stayed)
	if members := must(s.Members(t.Context(), "bakery")); len(members) != 2 || members[1].PID != "pid-2" || !strings.Contains(stayer.seenAs(), "bakery") {
		t.Errorf("members %v, and the one who enrolled is %q", members, stayer.seenAs())
	}

	unused := admit()
	e2e.Must(t, s.Designate(t.Context(), "bakery", "pid-2", "Successor"))
	if got := s.user().enter(unused).Refusal; got != "bad-code" {
		t.Errorf("a former representative's code got %q", got)
	}

	newcomer := s.user()
	asked := newcomer.identify("3")
	if err := s.Deactivate(t.Context(), "pid-3"); !errors.Is(err, program.ErrNotFound) {
		t.Error(err)
	}
	if got := newcomer.approve(asked, left).Refusal; got != "stale" {
		t.Errorf("an enrolment that was under way got %q", got)
	}
}

func TestARetiredRootServesOnlyEvidence(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	var config program.Config
	w.site("moves", func(c *program.Config) { config = *c }).user().enrol("1")
	old := w.CA.Anchors()
	_, err := w.CA.RollRoot(t.Context(), ca.RootRollover{NoLinks: true}, nil)
	e2e.Must(t, err)
	for _, retired := range [][]*x509.Certificate{nil, old} {
		config.Trust = program.Trust{Roots: w.CA.Anchors(), RetiredRoots: retired}
		ap := must(program.New(t.Context(), config))
		_, err := ap.Evidence(t.Context(), "pid-1", must(ap.Mappings(t.Context(), "pid-1"))[0].Evidence)
		if (err == nil) != (retired != nil) {
			t.Errorf("with %d retired roots: %v", len(retired), err)
		}
	}
}
