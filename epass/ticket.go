package epass

import (
	"context"
	"encoding/hex"
	"errors"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
)

// spentTickets has an empty row for each, apart from the account that it opened. Of two requests that race to add one,
// the loser's commit is stale, and its next attempt finds the row.
var spentTickets = store.Declare[[]byte](store.Kind{Name: "ticket", Unaudited: true, Unauthenticated: true, Expires: true, Busy: true})

var (
	errTicketExpired = fault.New(fault.Denied, "ticket-expired", "the ticket has expired").WithHint("get a new ticket from the program")
	errTicketSpent   = fault.New(fault.Conflict, "ticket-spent", "the ticket has been used").
				WithHint("if an earlier try may have gone through, sign in; otherwise get a new ticket from the program")
)

// checkTicket returns a change that spends a good ticket. The change commits only if the program has not changed since.
func (s *Service) checkTicket(ctx context.Context, t *holderapi.Ticket, purpose string) (*store.Change, error) {
	unsigned := func() error { return holderapi.BadTicket("it is not signed by a registered program") }
	doc, err := programs.Peek(ctx, s.store, t.Issuer)
	if err != nil {
		return nil, err
	} else if doc.Version == 0 {
		return nil, unsigned()
	}
	p, err := s.programs.parsed(doc)
	if err != nil {
		return nil, err
	}
	now, expires := s.ca.Now(), time.Unix(t.Expires, 0)
	switch {
	case !t.SignedBy(p.signingKey):
		return nil, unsigned()
	case t.Audience != s.audience:
		return nil, holderapi.BadTicket("its audience is not %s", s.audience)
	case t.Purpose != purpose:
		return nil, holderapi.BadTicket("its purpose is %q, not %q", t.Purpose, purpose)
	case purpose == holderapi.PurposeRecover && !p.RecoveryTickets:
		return nil, holderapi.BadTicket("its program is not permitted to send recovery tickets")
	case !now.Before(expires): // RFC 7519, section 4.1.4
		return nil, errTicketExpired
	case expires.Sub(now) > holderapi.MaxTicketLifetime:
		return nil, holderapi.BadTicket("it expires more than ten minutes from now; check the program's clock")
	}
	if why, err := s.outOfService(ctx, s.store.Status, p, p.signing); err != nil {
		return nil, err
	} else if why != "" {
		return nil, fault.New(fault.Denied, "program-disabled", "the ticket's program is out of service: %s", why)
	}

	// The hash is keyed and the time is coarse, so that even the program cannot find its ticket in a copy of the
	// database and match it to the account that was written with it.
	spent, err := spentTickets.Get(ctx, s.store, hex.EncodeToString(s.repo.hash("ticket", []byte(t.Issuer+"\x00"+t.ID))))
	if err != nil {
		return nil, err
	} else if spent.Version != 0 {
		return nil, errTicketSpent
	}
	spent.Expires = expires.Truncate(time.Hour).Add(time.Hour)
	return &store.Change{Documents: []store.Document{spent.With(nil)}, Unchanged: []store.Document{doc}}, nil
}

// refused reports whether err is an answer, as opposed to a failure to find one.
func refused(err error) bool {
	f := fault.As(err)
	return f != nil && (f.Kind == fault.Denied || f.Kind == fault.Conflict)
}

// repeatOf answers a refused request that had in fact been carried out, when the response was lost or a copy of it
// won the race. Any other request keeps its refusal, after the same work whether or not the account exists.
func (s *Service) repeatOf(ctx context.Context, n name, digest []byte, refusal error) (*holderapi.Epass, error) {
	a, _, err := s.load(ctx, n)
	if err != nil {
		return nil, err
	}
	if !same(digest, a.LastRequest) {
		if errors.Is(refusal, store.ErrAccountExists) {
			return nil, errUsernameTaken
		}
		return nil, refusal
	}
	c, err := s.certificateOf(ctx, a)
	if err != nil {
		return nil, err
	}
	return s.epassOf(c), s.usable(c)
}
