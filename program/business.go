package program

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/http"
	"slices"
	"time"

	"github.com/epassca/epassca/internal/protocol/programmsg"
)

const maxMembers = 1000

// Member is someone who may act for a business.
type Member struct {
	// ID names the member to Remove.
	ID   string `json:"id"`
	Name string `json:"name"`
	// PID is empty until the person has used their code. Someone whose epass is already enrolled keeps their PID.
	// Anyone else gets a new one that starts with "member-", until they leave their last business or enrol as themselves.
	PID string `json:"pid,omitempty"`
	// Designated marks the one who admits and removes the others.
	Designated bool `json:"designated,omitempty"`
}

type business struct {
	ID      string   `json:"id"`
	Members []Member `json:"members"`
}

func (c *change) business(id string) *business {
	b := &business{ID: id}
	c.get("business/"+digest(id), b)
	return b
}

func (c *change) saveBusiness(b *business) { c.put("business/"+digest(b.ID), b, time.Time{}) }

func (b *business) index(member string) int {
	return slices.IndexFunc(b.Members, func(m Member) bool { return m.ID == member })
}

// managedBy returns a business if pid is its designated representative.
func (c *change) managedBy(id, pid string) (*business, error) {
	b := c.business(id)
	if !slices.ContainsFunc(b.Members, func(m Member) bool { return m.Designated && m.PID == pid }) {
		return nil, ErrNotAllowed.saying("only the business's designated representative admits and removes others")
	}
	return b, nil
}

// actsFor keeps the person's own list, which sessions read, in step with the business's.
func (c *change) actsFor(pid, business string, may bool) {
	if pid == "" {
		return
	}
	p := c.person(pid)
	if p.Businesses = slices.DeleteFunc(p.Businesses, func(id string) bool { return id == business }); may {
		p.Businesses = append(p.Businesses, business)
	} else if p.OnlyMember && len(p.Businesses) == 0 {
		c.unmap(p)
	}
	c.save(p)
}

// absorb passes a member's places to p, who has turned out to be the same person.
func (c *change) absorb(p, member *person) {
	for _, id := range member.Businesses {
		b := c.business(id)
		at := slices.IndexFunc(b.Members, func(m Member) bool { return m.PID == member.PID })
		if own := slices.IndexFunc(b.Members, func(m Member) bool { return m.PID == p.PID }); own >= 0 {
			b.Members[own].Designated = b.Members[own].Designated || b.Members[at].Designated
			b.Members = slices.Delete(b.Members, at, at+1)
		} else {
			b.Members[at].PID, p.Businesses = p.PID, append(p.Businesses, id)
		}
		c.saveBusiness(b)
	}
	member.Businesses = nil
	c.unmap(member)
}

// Designate makes pid the designated representative of a business, once the program has satisfied itself of that. An
// earlier one stays as an ordinary member, whom the new one may remove. Each argument is 1 to 128 bytes of text.
func (ap *AccessPoint) Designate(ctx context.Context, business, pid, name string) error {
	if err := cmp.Or(checkID("the business", business), checkID("the PID", pid), checkID("the name", name)); err != nil {
		return err
	}
	return ap.update(ctx, func(c *change) error {
		b := c.business(business)
		b.Members = slices.DeleteFunc(b.Members, func(m Member) bool { return m.PID == pid })
		for i := range b.Members {
			b.Members[i].Designated = false
		}
		b.Members = slices.Insert(b.Members, 0, Member{ID: rand.Text(), Name: name, PID: pid, Designated: true})
		c.saveBusiness(b)
		c.actsFor(pid, business, true)
		return nil
	})
}

// Members returns those who may act for a business, and those who have been admitted and not yet enrolled.
func (ap *AccessPoint) Members(ctx context.Context, business string) ([]Member, error) {
	c := ap.begin(ctx)
	members := c.business(business).Members
	return members, c.err
}

// Admit asks the signed-in person, who must be the designated representative, to sign the admission of someone by
// that name. The kit then shows them a code to hand over, and a link to the path next. A business has at most 1,000
// members. Call it behind Protect. On an error it has sent no response.
func (ap *AccessPoint) Admit(w http.ResponseWriter, r *http.Request, business, name, next string) error {
	if !ap.config.Codes {
		return errNoCodes
	}
	if err := checkID("the name", name); err != nil {
		return err
	}
	if _, err := ap.managed(r, business); err != nil {
		return err
	}
	return ap.askAbout(w, r, programmsg.PurposeAdmit, business, Member{ID: rand.Text(), Name: name}, next)
}

// Remove is the reverse of Admit, for the member with that ID. It takes effect on the member's next request, and voids
// a code that has not been used.
func (ap *AccessPoint) Remove(w http.ResponseWriter, r *http.Request, business, member, next string) error {
	b, err := ap.managed(r, business)
	if err != nil {
		return err
	}
	i, err := b.removable(member)
	if err != nil {
		return err
	}
	return ap.askAbout(w, r, programmsg.PurposeRemove, business, b.Members[i], next)
}

func (b *business) removable(member string) (int, error) {
	i := b.index(member)
	if i < 0 {
		return 0, ErrNotFound.saying("the business has no such member")
	} else if b.Members[i].Designated {
		return 0, ErrNotAllowed.saying("the designated representative cannot be removed until the program designates another")
	}
	return i, nil
}

func (ap *AccessPoint) managed(r *http.Request, id string) (*business, error) {
	s := SessionOf(r)
	if s == nil {
		return nil, errUnprotected
	}
	c := ap.begin(r.Context())
	b, err := c.managedBy(id, s.PID)
	return b, cmp.Or(c.err, err)
}

func (ap *AccessPoint) askAbout(w http.ResponseWriter, r *http.Request, purpose, business string, m Member, next string) error {
	language := ap.Language(w, r)
	return ap.askSigned(w, r, SessionOf(r), flow{Business: business, About: m.ID}, Form{
		Purpose: purpose, Title: say(language, "statement."+purpose), Next: next, Fields: []Field{
			{"business", say(language, "statement.business"), business},
			{"name", say(language, "statement.name"), m.Name},
			{"member", say(language, "statement.reference"), m.ID},
		},
	})
}

func (ap *AccessPoint) finishAdmission(w http.ResponseWriter, r *http.Request, a *answer) error {
	return ap.settleForCode(w, r, a, func(c *change, e *Evidence) (invitation, error) {
		i := invitation{Business: a.Business, Member: a.About, Grounds: grounds{Method: byBusiness, Fields: append(sponsoredBy(e), e.Fields...)}}
		b, err := c.managedBy(a.Business, e.PID)
		if err != nil {
			return i, err
		}
		if len(b.Members) >= maxMembers {
			return i, ErrNotAllowed.saying("a business has at most %d members", maxMembers)
		}
		b.Members = append(b.Members, Member{ID: a.About, Name: e.Value("name")})
		c.saveBusiness(b)
		return i, nil
	})
}

func (ap *AccessPoint) finishRemoval(w http.ResponseWriter, r *http.Request, a *answer) error {
	_, err := ap.settle(r, a, func(c *change, e *Evidence) error {
		b, err := c.managedBy(a.Business, e.PID)
		if err != nil {
			return err
		}
		i, err := b.removable(a.About)
		if err != nil {
			return err
		}
		c.actsFor(b.Members[i].PID, b.ID, false)
		b.Members = slices.Delete(b.Members, i, i+1)
		c.saveBusiness(b)
		return nil
	})
	if err == nil {
		ap.proceed(w, r, a.flow)
	}
	return err
}

// join gives an admitted member a PID.
func (c *change) join(i invitation, subject string) (*person, error) {
	pid := "member-" + rand.Text()
	if known := c.personOf(subject); known != nil {
		pid = known.PID
	} else {
		c.save(&person{PID: pid, OnlyMember: true})
	}
	b := c.business(i.Business)
	// With two places, removing one would leave it unclear whether the person may act.
	if slices.ContainsFunc(b.Members, func(m Member) bool { return m.PID == pid }) {
		return nil, errInUse
	}
	b.Members[b.index(i.Member)].PID = pid
	c.saveBusiness(b)
	c.actsFor(pid, b.ID, true)
	return c.person(pid), nil
}
