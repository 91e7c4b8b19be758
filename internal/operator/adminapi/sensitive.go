package adminapi

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/operator/access"
	"github.com/epassca/epassca/internal/pki/agreement"
	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/store"
)

// sensitivity is what a request needs beyond its operation's role.
type sensitivity struct {
	// describe is set if a quorum has to approve. It says what the request does, or why it could not work.
	describe func() ([]string, error)
	// doomed are the certificates of CAs and operators that it revokes or holds.
	doomed map[store.Serial]bool
	// exclusive is set if it may leave fewer who can approve. Two such could each leave enough, and together too few.
	exclusive bool
}

func saying(format string, args ...any) sensitivity {
	return sensitivity{describe: func() ([]string, error) { return []string{fmt.Sprintf(format, args...)}, nil }}
}

func (v *visit) needAdministrator(what string) error {
	if v.who.Has(access.Administrator) {
		return nil
	}
	return roleDenied(v.who, what, access.Administrator)
}

func (v *visit) classify(in any) (s sensitivity, err error) {
	switch in := in.(type) {
	case IssueRequest:
		if in.Profile == access.Profile {
			err = v.needAdministrator("issuing under the operator profile")
		}
	case Renewal:
		if in.Name != v.who.Name {
			err = v.needAdministrator("renewing another operator's certificate")
		}
	case rosterRequest:
		s = sensitivity{exclusive: true, describe: func() ([]string, error) {
			edit, _, err := v.access().Plan(v.ctx, in.editor())
			return edit.Lines, err
		}}
	case RevokeRequest:
		return v.classifyRevocation(in)
	case BulkRequest:
		return v.classifyBulk(in)
	case ca.CrossOrder:
		if !in.DryRun && v.operation != "cross/plan" {
			s.describe = func() ([]string, error) { return v.describeCross(in) }
		}
	case CrossRevocation:
		reason, err := ca.ParseReason(in.Reason)
		return saying("%s all that we issued to the partner %.64q. A revocation also withdraws what it issued to us.", statusVerb(reason), in.Name), err
	case Import:
		s.describe = func() ([]string, error) { return v.describeImport(in) }
		if v.operation == "ca/import" {
			return v.unlessStranded(s)
		}
	case Signing:
		if v.operation != "cross/request" {
			return v.unlessStranded(saying("Make the next issuing CA, which will sign all new certificates.%s", byCeremony(in.Ceremony)))
		}
	case ca.RootRollover:
		links, key := "linked both ways with the present one", "Its key is made in the daemon's token."
		if in.NoLinks {
			links = "with NO links to the present one"
		}
		if in.Key != nil {
			key = "Its key is offline, with the fingerprint " + in.Key.Fingerprint() + "."
			return saying("Make the next root, %s. %s%s", links, key, byCeremony(in.Ceremony)), nil // never unapproved: the key is the caller's
		}
		return v.unlessStranded(saying("Make the next root, %s. %s", links, key))
	case CeremonyID:
		s.describe = func() ([]string, error) { return v.describeCancellation(in.ID) }
	case RotateRequest:
		if in.DestroyOld {
			s = saying("Destroy the retired repository keys. Backups from before the last rotation then open only with a saved copy of the token.")
		}
	case Resumption:
		err, s.describe = in.check(), func() ([]string, error) {
			// Approvers have to see what they accept, so it cannot be approved ahead of the damage.
			finding := v.Audit.Halted()
			if finding == nil {
				return nil, fault.New(fault.Conflict, "audit-sound", "the audit log is being signed, so there is nothing to accept")
			}
			return []string{fmt.Sprintf("Accept the audit log as it now is, though %v. The reason given is %q.", finding, in.Reason)}, nil
		}
	}
	return s, err
}

func (v *visit) describeCancellation(id string) ([]string, error) {
	requests, err := v.CA.Ceremonies(v.ctx)
	for _, r := range requests {
		if r.ID == id {
			return []string{fmt.Sprintf("Cancel the ceremony %s, for %s, and revoke the certificates in it.", id, r.Purpose)}, nil
		}
	}
	return nil, cmp.Or[error](err, fault.New(fault.NotFound, "unknown-ceremony", "no ceremony %.40q is waiting", id))
}

func byCeremony(offline bool) string {
	if offline {
		return " The offline root signs this in a ceremony."
	}
	return ""
}

// unlessStranded waives the quorum for replacing an issuing CA that has expired. Every operator's certificate has
// ended with it, and none can be renewed until there is a new one.
func (v *visit) unlessStranded(s sensitivity) (sensitivity, error) {
	if issuer, _ := v.CA.Current(); issuer == nil || !v.CA.Now().After(issuer.Certificate.NotAfter) {
		return s, nil
	}
	roster, err := v.access().Roster(v.ctx)
	if err != nil {
		return s, err
	}
	able, err := v.access().Approvers(v.ctx, roster, nil)
	if err != nil || len(able) >= roster.Quorum {
		return s, err
	}
	entry := audit.New(v.ctx, v.CA.Now(), "approval.waive", audit.Detail{"operation": v.operation})
	return sensitivity{}, v.Store.Commit(v.ctx, &store.Change{Audit: []audit.Entry{entry}})
}

func (v *visit) describeCross(in ca.CrossOrder) ([]string, error) {
	in.DryRun = true
	outcome, meaning, err := v.CA.IssueCross(v.ctx, in)
	return slices.Concat([]string{
		"Issue a cross-certificate to a partner." + byCeremony(in.Ceremony),
		"The SHA-256 of the partner's request or certificate, in DER, is " + audit.Digest(in.Partner) + ".",
	}, meaning, outcome.Notes), err
}

func (v *visit) describeImport(in Import) ([]string, error) {
	certs, err := in.parse()
	if len(certs) > 32 {
		return nil, fault.New(fault.TooLarge, "too-large", "an import for approval holds at most 32 certificates")
	}
	lines := []string{"Take the next issuing CA's certificate, and the CAs above it, from these:"}
	if v.operation == "cross/import" {
		lines = []string{fmt.Sprintf("Publish the cross-certificate to us, under the name %.64q or else its issuer's, from these:", in.Name)}
	}
	for _, c := range certs {
		lines = append(lines, fmt.Sprintf("%s, from %s, with the SHA-256 %s", dn.Format(c.RawSubject), dn.Format(c.RawIssuer), audit.Digest(c.Raw)))
		if c.IsCA && !dn.Equal(c.RawSubject, c.RawIssuer) {
			lines = append(lines, agreement.Explain(c)...)
		}
	}
	return lines, err
}

func statusVerb(reason ca.Reason) string {
	switch reason {
	case ca.RemoveFromCRL:
		return "Release from hold"
	case ca.CertificateHold:
		return "Put on hold"
	}
	return "Revoke (" + reason.String() + ")"
}

// targets gathers what a change of status would touch.
type targets struct {
	*visit
	roster    *access.Roster
	reason    ca.Reason
	byProfile map[string]int
	// grave describes each certificate of a CA or of a registered operator.
	grave  []string
	doomed map[store.Serial]bool
}

func (v *visit) newTargets(reason string) (t *targets, err error) {
	t = &targets{visit: v, byProfile: map[string]int{}, doomed: map[store.Serial]bool{}}
	if t.reason, err = ca.ParseReason(reason); err == nil {
		t.roster, err = v.access().Roster(v.ctx)
	}
	return t, err
}

func (t *targets) add(c store.Certificate) error {
	if t.byProfile[c.Profile]++; !ca.BuiltIn(c.Profile) && c.Profile != access.Profile {
		return t.ctx.Err()
	}
	if err := t.needAdministrator("changing the status of a certificate of the " + c.Profile + " profile"); err != nil {
		return err
	}
	if (ca.Certifies(c.Profile) || t.roster.Holder(c.Serial) != nil) && !t.doomed[c.Serial] {
		described, err := describe(t.Backend, c)
		t.grave = append(t.grave, fmt.Sprintf("%s the %s certificate %s, of %s.", statusVerb(t.reason), c.Profile, c.Serial, described.Subject))
		t.doomed[c.Serial] = true
		return err
	}
	return nil
}

func (t *targets) sensitivity(describe func() ([]string, error)) sensitivity {
	if t.reason == ca.RemoveFromCRL {
		return sensitivity{describe: describe}
	}
	return sensitivity{describe: describe, doomed: t.doomed, exclusive: len(t.doomed) > 0}
}

func (v *visit) classifyRevocation(in RevokeRequest) (sensitivity, error) {
	t, err := v.newTargets(in.Reason)
	if err != nil || in.DryRun {
		return sensitivity{}, err
	}
	c, err := in.resolve(v.ctx, v.Backend)
	if err == nil {
		err = t.add(c)
	}
	if err != nil || t.grave == nil {
		return sensitivity{}, err
	}
	return t.sensitivity(func() ([]string, error) {
		_, err := v.CA.Revoke(v.ctx, new(store.Change), c, t.reason)
		return t.grave, err
	}), nil
}

func (v *visit) classifyBulk(in BulkRequest) (sensitivity, error) {
	t, err := v.newTargets(in.Reason)
	if err != nil || in.DryRun {
		return sensitivity{}, err
	} else if len(in.IDs) > MaxBulk {
		return sensitivity{}, fault.New(fault.TooLarge, "too-large", "a list holds at most %d identifiers", MaxBulk)
	}
	ids := in.IDs
	chosen := fmt.Sprintf("They are a list of %d, which starts with %s. Its SHA-256, as upper-case lines, is %s.",
		len(ids), strings.Join(ids[:min(len(ids), bulkSample)], " "), audit.Digest([]byte(strings.Join(ids, "\n")+"\n")))
	if len(ids) == 0 {
		if t.roster.Quorum > 0 && (in.IssuedBefore.IsZero() || in.IssuedBefore.After(v.CA.Now())) {
			return sensitivity{}, fault.New(fault.Invalid, "open-range", "a range that needs approval has to end in the past, or it would grow after it was approved").
				WithHint("give --issued-before, such as %s", v.CA.Now().Format(time.RFC3339))
		}
		chosen = fmt.Sprintf("They were issued from %s and before %s, with the profile %.64q and the issuer %.64q; empty means any.",
			in.IssuedFrom.UTC().Format(time.RFC3339), in.IssuedBefore.UTC().Format(time.RFC3339), in.Profile, in.Issuer)
		if ids, err = selectByDate(v.ctx, v.Backend, in.Filter); err != nil {
			return sensitivity{}, err
		}
	}
	for _, id := range ids {
		c, err := Target{ID: id}.resolve(v.ctx, v.Backend)
		if err == nil {
			err = t.add(c)
		}
		if err != nil && !errors.Is(err, ca.ErrUnknownCertificate) {
			return sensitivity{}, err
		}
	}
	return t.sensitivity(func() ([]string, error) {
		in.DryRun = true
		plan, err := certRevokeMany(v.ctx, v.Backend, in)
		var counts []string
		for _, profile := range slices.Sorted(maps.Keys(t.byProfile)) {
			counts = append(counts, fmt.Sprint(t.byProfile[profile], " ", profile))
		}
		summary := fmt.Sprintf("%s %d certificates (%s), of which %d would change now.", statusVerb(t.reason), plan.Matched, strings.Join(counts, ", "), plan.Changed)
		return append([]string{summary, chosen}, t.grave...), err
	}), nil
}
