package admin

import (
	"fmt"
	"strings"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/base/printable"
	"github.com/epassca/epassca/internal/pki/certpath"
	"github.com/epassca/epassca/internal/pki/dn"
)

type verifiedCertificate struct {
	Subject  string          `json:"subject"`
	Issuer   string          `json:"issuer"`
	Serial   string          `json:"serial"`
	NotAfter time.Time       `json:"not_after"`
	Status   certpath.Source `json:"status,omitempty"`
}

func describeVerified(c *certpath.Certificate, status certpath.Source) *verifiedCertificate {
	if c == nil {
		return nil
	}
	return &verifiedCertificate{dn.Format(c.Subject), dn.Format(c.Issuer), fmt.Sprintf("%X", c.Serial), c.NotAfter.UTC(), status}
}

func (f *verifyFlags) reportPath(a *app, result *certpath.Result) error {
	out := struct {
		Valid    bool                   `json:"valid"`
		Time     time.Time              `json:"time"`
		Path     []*verifiedCertificate `json:"path"`
		Policies []string               `json:"policies"`
		Warnings []string               `json:"warnings,omitempty"`
	}{Valid: true, Time: result.Proof.Time.Truncate(time.Second), Policies: result.Policies, Warnings: result.Warnings}
	for _, warning := range result.Warnings {
		fmt.Fprintln(a.stderr, "warning:", printable.Line(warning))
	}
	for _, link := range result.Path {
		out.Path = append(out.Path, describeVerified(link.Certificate, link.Status))
	}
	if len(f.policies) > 0 && len(result.Policies) == 0 {
		fmt.Fprintln(a.stderr, "warning: the path supports no policy given with --policy; --require-explicit-policy refuses such a path")
	}
	status := map[certpath.Source]string{
		certpath.SourceAnchor: "trust anchor", certpath.SourceOCSP: "good by OCSP",
		certpath.SourceCRL: "good by CRL", certpath.SourceUnchecked: "status not checked",
	}
	return a.report(out, func(p *page) {
		p.linef("valid at %s", out.Time.Format(time.RFC3339))
		for i, c := range out.Path {
			p.row("", i, c.Subject, "until "+c.NotAfter.Format(time.DateOnly), status[c.Status])
		}
		if len(out.Policies) == 0 {
			p.linef("policies: none")
		} else {
			p.linef("policies: %s", strings.Join(out.Policies, ", "))
		}
	})
}

// reportRefusal returns the error to exit with. Under --json it prints the refusal too.
func (f *verifyFlags) reportRefusal(a *app, refusal *certpath.Error) error {
	cause := fault.As(refusal)
	if a.json {
		out := struct {
			Valid       bool                 `json:"valid"`
			Code        string               `json:"code"`
			Rule        string               `json:"rule"`
			Message     string               `json:"message"`
			Certificate *verifiedCertificate `json:"certificate,omitempty"`
			RevokedAt   time.Time            `json:"revoked_at,omitzero"`
			Reason      string               `json:"reason,omitempty"`
		}{Code: cause.Code, Rule: refusal.Rule, Message: cause.Message, Certificate: describeVerified(refusal.Certificate, "")}
		if cause.Is(certpath.ErrRevoked) {
			out.RevokedAt, out.Reason = refusal.RevokedAt.UTC(), refusal.Reason.String()
		}
		if err := a.report(out, nil); err != nil {
			return err
		}
	}
	return fault.New(cause.Kind, cause.Code, "%s [%s]", cause.Message, refusal.Rule).WithHint("%s", f.hint(refusal))
}
