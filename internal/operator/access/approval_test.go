package access

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
)

// A request's tag stays good after it is removed, so only the roster can tell that it is over.
func TestAnEndedRequestThatIsPutBackDoesNotCount(t *testing.T) {
	ctx, f := t.Context(), catest.New(t)
	c := Control{Store: store.Restrict(f.Store), CA: f.CA, Lifetime: time.Hour}
	var people []Caller
	for _, name := range []string{"one", "two"} {
		request := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: catest.Request(t, &x509.CertificateRequest{}).Raw})
		added, err := c.Apply(ctx, Add(name, []Role{Administrator}, request))
		catest.Must(t, err)
		people = append(people, Caller{Actor: name, Name: name, Roles: []Role{Administrator}, Enrolment: added.Roster.Find(name).Enrolment})
	}
	_, err := c.Apply(ctx, SetQuorum(2, true))
	catest.Must(t, err)

	spend := func(operation string) error {
		return c.Spend(ctx, people[0], operation, nil, func() ([]string, error) { return nil, nil })
	}
	approved := func(operation string) Request {
		t.Helper()
		if err := spend(operation); !errors.Is(err, ErrApprovalRequired) {
			t.Fatalf("%s: %v", operation, err)
		}
		waiting, err := c.Waiting(ctx)
		if catest.Must(t, err); len(waiting) != 1 {
			t.Fatalf("%d requests wait", len(waiting))
		}
		s, err := c.Approve(ctx, people[1], waiting[0].ID)
		catest.Must(t, err)
		return s.Request
	}
	used := approved("used")
	catest.Must(t, spend("used"))
	cancelled := approved("cancelled")
	_, err = c.Cancel(ctx, people[0], cancelled.ID)
	catest.Must(t, err)

	// Another ends after those two have lapsed, and then the clock is put back.
	f.Advance(3 * time.Hour)
	approved("later")
	catest.Must(t, spend("later"))
	f.Advance(-3 * time.Hour)

	for _, r := range []Request{used, cancelled} {
		back := requests.New(r.doc.Name).With(r)
		catest.Must(t, c.Store.Write(ctx, &store.Edit{Documents: []store.Document{back}, Audit: []audit.Entry{{Action: "test"}}}))
		if err := spend(r.Operation); !errors.Is(err, ErrApprovalRequired) {
			t.Errorf("the %s request came back: %v", r.Operation, err)
		}
	}
}
