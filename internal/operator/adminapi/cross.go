package adminapi

import (
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/pki/agreement"
	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/store"
)

// The operations on cross-certificates.
var (
	CrossRequest = define("cross/request", administrators, noApproval, func(ctx context.Context, b *Backend, in Signing) (ca.Outcome, error) {
		return b.CA.RequestCross(ctx, in.CA, in.Ceremony)
	})
	CrossIssue = define("cross/issue", administrators, crossIssueRule, crossIssue)
	// CrossPlan is CrossIssue's dry run. It signs nothing.
	CrossPlan = define("cross/plan", administrators, noApproval, func(ctx context.Context, b *Backend, in ca.CrossOrder) (CrossOutcome, error) {
		in.DryRun = true
		return crossIssue(ctx, b, in)
	})
	CrossImport = define("cross/import", administrators, crossImportRule, crossImport)
	CrossList   = define("cross/list", everyoneReads, noApproval, func(ctx context.Context, b *Backend, _ None) (Crosses, error) { return crossList(ctx, b, "") })
	CrossRevoke = define("cross/revoke", administrators, crossRevokeRule, crossRevoke)
)

// CrossOutcome also says in sentences what the cross-certificate lets in.
type CrossOutcome struct {
	ca.Outcome
	Meaning []string `json:"meaning"`
}

func crossIssueRule(v *visit, in ca.CrossOrder) (sensitivity, error) {
	if in.DryRun {
		return sensitivity{}, nil
	}
	return sensitivity{describe: func() ([]string, error) {
		in.DryRun = true
		outcome, meaning, err := v.CA.IssueCross(v.ctx, in)
		return slices.Concat([]string{
			"Issue a cross-certificate to a partner." + byCeremony(in.Ceremony),
			"The SHA-256 of the partner's request or certificate, in DER, is " + audit.Digest(in.Partner) + ".",
		}, meaning, outcome.Notes), err
	}}, nil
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
	e.Name, e.Direction = c.Name, c.Direction
	if c.Direction == ca.Received {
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

func crossImportRule(_ *visit, in Import) (sensitivity, error) {
	return in.listedUnder(fmt.Sprintf("Publish the cross-certificate to us, under the name %.64q or else its issuer's, from these:", in.Name)), nil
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

func crossRevokeRule(_ *visit, in CrossRevocation) (sensitivity, error) {
	reason, err := ca.ParseReason(in.Reason)
	return saying("%s all that we issued to the partner %.64q. A revocation also withdraws what it issued to us.", statusVerb(reason), in.Name), err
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
