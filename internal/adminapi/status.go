package adminapi

import (
	"context"
	"fmt"
	"time"

	"github.com/epassca/epassca/crl"
	"github.com/epassca/epassca/internal/dn"
	"github.com/epassca/epassca/internal/store"
)

// Status reports on the whole appliance.
var Status = define("status", status)

// Health is the appliance's state.
type Health struct {
	Ready bool `json:"ready"`
	// Problem says why it is not ready.
	Problem   string            `json:"problem,omitempty"`
	Started   time.Time         `json:"started"`
	Token     string            `json:"token"`
	PublicURL string            `json:"public_url"`
	EpassURL  string            `json:"epass_url"`
	Listening map[string]string `json:"listening"`
	CAs       []CA              `json:"cas"`
	Counts    store.Counts      `json:"counts"`
	Programs  int               `json:"programs"`
	CRLs      int               `json:"crls"`
	// NextUpdate is the earliest nextUpdate of any CRL.
	NextUpdate time.Time `json:"crl_next_update,omitzero"`
	Warnings   []string  `json:"warnings"`
}

// CA describes one of our CAs.
type CA struct {
	Name     string    `json:"name"`
	Subject  string    `json:"subject"`
	Serial   string    `json:"serial"`
	Parent   string    `json:"parent,omitempty"`
	NotAfter time.Time `json:"not_after"`
	// State is current, retired (it signs only status) or revoked.
	State   string `json:"state"`
	Offline bool   `json:"offline"`
	// ResponderNotAfter is the end of the delegated OCSP signer's certificate.
	ResponderNotAfter time.Time `json:"responder_not_after,omitzero"`
}

func listCAs(b *Backend) []CA {
	var cas []CA
	newest := map[bool]int{}
	for n, i := range b.CA.Issuers() {
		c := CA{
			Name: i.Name, Subject: dn.Format(i.Certificate.RawSubject), Serial: store.SerialOf(i.Certificate.SerialNumber).String(),
			Parent: i.Parent, NotAfter: i.Certificate.NotAfter, State: "retired", Offline: i.Offline,
		}
		if i.Responder != nil {
			c.ResponderNotAfter = i.Responder.NotAfter
		}
		if i.Revoked {
			c.State = "revoked"
		}
		cas, newest[i.Root] = append(cas, c), n
	}
	for _, n := range newest {
		if cas[n].State == "retired" {
			cas[n].State = "current"
		}
	}
	return cas
}

// programWarning is how long before a program's certificates end status says so.
const programWarning = 90 * 24 * time.Hour

func status(ctx context.Context, b *Backend, _ None) (h Health, err error) {
	h = Health{
		Ready: true, Started: b.Started, Token: "ok", Listening: b.Listening, CAs: listCAs(b), Warnings: []string{},
		PublicURL: b.Config.Public.URL.String(), EpassURL: b.Config.Epass.URL.String(),
	}
	if err := b.Ready(ctx); err != nil {
		h.Ready, h.Problem = false, err.Error()
	}
	if err := b.Token.Ready(); err != nil {
		h.Token = err.Error()
	}
	if h.Counts, err = b.Store.Counts(ctx); err != nil {
		return h, err
	}
	warnings, err := b.CA.Warnings(ctx)
	if err != nil {
		return h, err
	}
	h.Warnings = append(h.Warnings, warnings...)
	now := b.CA.Now()
	crls, err := b.CRLs.List(ctx)
	if err != nil {
		return h, err
	}
	h.addCRLs(crls, now)
	programs, err := b.Epass.Programs(ctx)
	h.Programs = len(programs)
	for _, p := range programs {
		if !p.Disabled && p.NotAfter.Sub(now) < programWarning {
			h.warnf("the certificates of the program %s end on %s; run 'epassca program replace-keys'", p.Name, p.NotAfter.Format(time.DateOnly))
		}
	}
	return h, err
}

func (h *Health) warnf(format string, args ...any) {
	h.Warnings = append(h.Warnings, fmt.Sprintf(format, args...))
}

func (h *Health) addCRLs(crls []crl.Info, now time.Time) {
	h.CRLs = len(crls)
	late := 0
	for _, c := range crls {
		if c.Number != 0 && (h.NextUpdate.IsZero() || c.NextUpdate.Before(h.NextUpdate)) {
			h.NextUpdate = c.NextUpdate
		}
		// The daemon reissues a CRL after a third of its life, so one that is past half has been failing.
		old := c.Number != 0 && c.NextUpdate.Sub(now) < c.NextUpdate.Sub(c.ThisUpdate)/2
		switch {
		case c.Offline && (c.Behind || c.Number == 0):
			h.warnf("%s lacks the latest changes; run 'epassca ceremony request'", c.Name)
		case c.Offline && old:
			h.warnf("%s lapses on %s; run 'epassca ceremony request'", c.Name, c.NextUpdate.Format(time.DateOnly))
		case old:
			late++
		}
	}
	if late > 0 {
		h.warnf("%d CRLs are overdue for reissue, and the first lapses at %s; see the log", late, h.NextUpdate.Format(time.RFC3339))
	}
}
