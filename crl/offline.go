package crl

import (
	"context"

	"github.com/epassca/epassca/ca"
)

// Drafts is the ca.CRLDrafter: it prepares a root's next CRLs for a ceremony to sign.
func (p *Publisher) Drafts(ctx context.Context, root *ca.Issuer) (drafts []ca.CRLDraft, err error) {
	if err := p.refresh(ctx); err != nil || root.Adopted.Pending() {
		return nil, err
	}
	for _, s := range rootScopes(root) {
		h, f, err := p.draft(ctx, s, p.latest(s.name))
		if err != nil {
			return nil, err
		}
		drafts = append(drafts, ca.CRLDraft{CRL: h.CRL, TBS: f.bytes()})
	}
	return drafts, nil
}
