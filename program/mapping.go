package program

import (
	"context"
	"time"
)

// Mapping is one period in which a subject stood for a PID.
type Mapping struct {
	// Subject is an MBUN, or "partner:" and a digest for someone from a cross-certified PKI.
	Subject string    `json:"subject"`
	From    time.Time `json:"from"`
	// Until is zero while the mapping is active.
	Until time.Time `json:"until,omitzero"`
	// Evidence is the ID of the signed enrolment.
	Evidence string `json:"evidence"`
	// KeyChanged is when the subject last appeared with a new key, or zero.
	KeyChanged time.Time `json:"key_changed,omitzero"`
}

// Notice is something that a person should hear of from the program, because the CA does not know who they are.
type Notice struct {
	PID  string
	Kind NoticeKind
}

// NoticeKind says what happened. Later releases may add kinds.
type NoticeKind string

// The kinds of notice.
const (
	// NoticeEnrolled means that an epass was mapped to a PID that never had one.
	NoticeEnrolled NoticeKind = "enrolled"
	// NoticeReenrolled means that a PID was enrolled again, usually with another epass.
	NoticeReenrolled NoticeKind = "re-enrolled"
	// NoticeNewKey means that a known MBUN came with a new key: the epass was renewed, or recovered by someone.
	NoticeNewKey NoticeKind = "new-key"
)

// person is all that is stored about a PID.
type person struct {
	PID     string    `json:"pid"`
	History []Mapping `json:"history,omitempty"`
	// Revision rises when a mapping starts or is deactivated. That ends what was begun before: sessions and enrolments.
	Revision int `json:"revision"`
	// Key is the digest of the active subject's latest key.
	Key string `json:"key,omitempty"`
	// Code is the key of the one invitation that may be used.
	Code       string   `json:"code,omitempty"`
	Businesses []string `json:"businesses,omitempty"`
	// OnlyMember marks a PID that the kit made for someone whom the program knows only through a business.
	OnlyMember bool `json:"only_member,omitempty"`
	// Signatures counts the person's evidence.
	Signatures int `json:"signatures,omitempty"`
}

func (c *change) person(pid string) *person {
	p := &person{PID: pid}
	c.get("person/"+digest(pid), p)
	return p
}

func (c *change) save(p *person) { c.put("person/"+digest(p.PID), p, time.Time{}) }

// personOf returns whom a subject is actively mapped to, or nil.
func (c *change) personOf(subject string) *person {
	var pid string
	if c.get("subject/"+subject, &pid) {
		if p := c.person(pid); p.subject() == subject {
			return p
		}
	}
	return nil
}

// subject returns that of the active mapping, or "".
func (p *person) subject() string {
	if n := len(p.History); n > 0 && p.History[n-1].Until.IsZero() {
		return p.History[n-1].Subject
	}
	return ""
}

// unmap ends the active mapping, if there is one, and voids the person's code.
func (c *change) unmap(p *person) {
	if subject := p.subject(); subject != "" {
		p.History[len(p.History)-1].Until = c.now
		c.remove("subject/" + subject)
	}
	p.Revision++
	p.Key, p.Code = "", ""
	c.save(p)
}

// remap makes s the one who stands for p.
func (c *change) remap(p *person, s *signer, evidence string) error {
	if other := c.personOf(s.subject); other != nil && other.PID != p.PID {
		if !other.OnlyMember {
			return errInUse
		}
		c.absorb(p, other)
	}
	c.notice = &Notice{p.PID, NoticeEnrolled}
	if len(p.History) > 0 {
		c.notice.Kind = NoticeReenrolled
	}
	c.unmap(p)
	p.History, p.Key = append(p.History, Mapping{Subject: s.subject, From: c.now, Evidence: evidence}), s.key
	c.put("subject/"+s.subject, p.PID, time.Time{})
	c.save(p)
	return nil
}

// sawKey notes the key with which p's subject has just signed.
func (c *change) sawKey(p *person, key string) {
	if p.Key != key {
		p.Key, p.History[len(p.History)-1].KeyChanged = key, c.now
		c.notice = &Notice{p.PID, NoticeNewKey}
		c.save(p)
	}
}

// Mappings returns a PID's history, oldest first. Only the last can be active.
func (ap *AccessPoint) Mappings(ctx context.Context, pid string) ([]Mapping, error) {
	c := ap.begin(ctx)
	history := c.person(pid).History
	return history, c.err
}

// Deactivate ends a PID's mapping in this program alone. The person's sessions, enrolments under way and unused code
// end with it, at once. History and evidence stay, and the person may enrol again by identifying again.
//
// It returns ErrNotFound if there is neither an active mapping nor a code.
func (ap *AccessPoint) Deactivate(ctx context.Context, pid string) error {
	found := false
	err := ap.update(ctx, func(c *change) error {
		p := c.person(pid)
		found = p.subject() != "" || p.Code != ""
		c.unmap(p) // also for a first enrolment that is under way
		return nil
	})
	if err == nil && !found {
		return ErrNotFound.saying("the PID has no active mapping")
	}
	return err
}
