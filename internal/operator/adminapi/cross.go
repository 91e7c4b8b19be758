package adminapi

import (
	"context"
	"crypto/x509"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/pki/agreement"
	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/store"
)

// The operations on cross-certificates.
var (
	CrossRequest = define("cross/request", func(ctx context.Context, b *Backend, in Signing) (ca.Outcome, error) {
		return b.CA.RequestCross(ctx, in.CA, in.Ceremony)
	})
	CrossIssue = define("cross/issue", crossIssue)
	// CrossPlan is CrossIssue's dry run. It signs nothing.
	CrossPlan = define("cross/plan", func(ctx context.Context, b *Backend, in ca.CrossOrder) (CrossOutcome, error) {
		in.DryRun = true
		return crossIssue(ctx, b, in)
	})
	CrossImport = define("cross/import", crossImport)
	CrossList   = define("cross/list", func(ctx context.Context, b *Backend, _ None) (Crosses, error) { return crossList(ctx, b, "") })
	CrossRevoke = define("cross/revoke", crossRevoke)
)

// CrossOutcome also says in sentences what the cross-certificate lets in.
type CrossOutcome struct {
	ca.Outcome
	Meaning []string `json:"meaning"`
}

func crossIssue(ctx context.Context, b *Backend, in ca.CrossOrder) (out CrossOutcome, err error) {
	out.Outcome, out.Meaning, err = b.CA.IssueCross(ctx, in)
	return out, err
}

// Edge is a CA certificate, as an edge of the trust graph.
type Edge struct {
	// Name and Direction are set for a cross-certificate.
	Name      string    `json:"name,omitempty"`
	Direction string    `json:"direction,omitempty"`
	State     string    `json:"state"`
	Issuer    string    `json:"issuer"`
	Subject   string    `json:"subject"`
	Serial    string    `json:"serial"`
	NotAfter  time.Time `json:"not_after"`
	PEM       string    `json:"certificate"`
}

func edgeOf(c *x509.Certificate, state string) Edge {
	return Edge{
		State: state, Issuer: dn.Format(c.RawIssuer), Subject: dn.Format(c.RawSubject),
		Serial: store.SerialOf(c.SerialNumber).String(), NotAfter: c.NotAfter, PEM: string(pkifile.CertificatePEM(c.Raw)),
	}
}

// crossEdge spells our side as we do, though a partner may have encoded it in its own way.
func crossEdge(b *Backend, c ca.Cross) Edge {
	e := edgeOf(c.Certificate, c.State)
	if e.Name, e.Direction = c.Name, c.Direction; c.Direction == ca.Received {
		e.Subject = dn.Format(b.CA.Issuer(c.CA).Certificate.RawSubject)
	}
	return e
}

// Crosses holds the cross-certificates, and the certificates of our own hierarchy.
type Crosses struct {
	Crosses   []Edge   `json:"cross_certificates"`
	Hierarchy []Edge   `json:"hierarchy,omitempty"`
	Notes     []string `json:"notes,omitempty"`
}

// crossList returns one partner's cross-certificates, or with no name the whole graph.
func crossList(ctx context.Context, b *Backend, name string) (Crosses, error) {
	out := Crosses{Crosses: []Edge{}}
	crosses, err := b.CA.Crosses(ctx)
	for _, c := range crosses {
		if name == "" || c.Name == name {
			out.Crosses = append(out.Crosses, crossEdge(b, c))
		}
	}
	if name != "" {
		return out, err
	}
	for _, i := range b.CA.Issuers() {
		out.Hierarchy = append(out.Hierarchy, edgeOf(i.Certificate, map[bool]string{false: "active", true: "revoked"}[i.Revoked]))
	}
	for _, link := range b.CA.Links() {
		out.Hierarchy = append(out.Hierarchy, edgeOf(link, "active"))
	}
	return out, err
}

// Imported is a cross-certificate that a partner issued to us.
type Imported struct {
	Edge
	Meaning []string `json:"meaning"`
	Notes   []string `json:"notes,omitempty"`
}

func crossImport(ctx context.Context, b *Backend, in Import) (Imported, error) {
	certs, err := in.parse()
	if err != nil {
		return Imported{}, err
	}
	c, notes, err := b.CA.ImportCross(ctx, in.Name, certs)
	if err != nil {
		return Imported{}, err
	}
	return Imported{crossEdge(b, c), agreement.Explain(c.Certificate), notes}, nil
}

// CrossRevocation leaves a partner.
type CrossRevocation struct {
	Name   string `json:"name"`
	Reason string `json:"reason"`
}

func crossRevoke(ctx context.Context, b *Backend, in CrossRevocation) (Crosses, error) {
	reason, err := ca.ParseReason(in.Reason)
	if err != nil {
		return Crosses{}, err
	}
	notes, err := b.CA.RevokeCross(ctx, in.Name, reason)
	if err != nil {
		return Crosses{}, err
	}
	out, err := crossList(ctx, b, in.Name)
	out.Notes = notes
	return out, err
}
