package adminapi

import (
	"context"
	"fmt"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/store/namedkey"
)

// naming is the rule for a request that names a key in the token. Whoever put it there may hold a copy, so the quorum
// is never waived. An approval is for the key and not for its name, and the handler gets the very key that it covers.
func (v *visit) naming(role, name, heading string) (sensitivity, error) {
	k, err := namedkey.Find(v.Token, role, name, v.Config.Token.WrappableKeys)
	if err != nil {
		return sensitivity{}, err
	}
	v.work = namedkey.With(v.work, role, k)
	lines := []string{
		heading,
		fmt.Sprintf("Its key is one that the caller chose in the token: %s, with the id %x and the SHA-256 %s.", k.Algorithm, k.ID, audit.Digest(k.SPKI)),
		"The token says that " + k.History() + ".",
	}
	return sensitivity{about: fmt.Append(nil, lines), describe: func() ([]string, error) { return lines, nil }}, nil
}

// keyWarnings returns those of the key that naming found, if any.
func keyWarnings(ctx context.Context, role string) []string {
	if k := namedkey.From(ctx, role); k != nil {
		return k.Warnings()
	}
	return nil
}

func rollIssuing(ctx context.Context, b *Backend, in IssuingRollover) (ca.Outcome, error) {
	out, err := b.CA.RollIssuing(ctx, in.Ceremony)
	out.Notes = append(out.Notes, keyWarnings(ctx, namedkey.Issuing)...)
	return out, err
}

func rollRoot(ctx context.Context, b *Backend, in RootRollover) (ca.Outcome, error) {
	out, err := b.CA.RollRoot(ctx, in.RootRollover, b.CRLs.Drafts)
	out.Notes = append(out.Notes, keyWarnings(ctx, namedkey.Root)...)
	return out, err
}
