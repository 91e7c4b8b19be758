package daemon

import (
	"bytes"
	"context"
	"regexp"
	"slices"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/store/namedkey"
	"github.com/epassca/epassca/internal/token/seedkey"
)

// setup makes the first CAs in an empty store.
type setup = func(context.Context, ca.Options, []byte) (*ca.Authority, error)

// plan decides where the CAs come from. It runs before any key is made, so that a refusal leaves the tokens as they were.
func (o InitOptions) plan(ctx context.Context, parts ca.Options, seed []byte) (setup, error) {
	switch {
	case o.Adopt != nil:
		adopt, err := ca.Adopt(ctx, parts, seed, o.Adopt)
		return o.checkKeysUsed(adopt), err
	case o.Subordinate:
		return ca.SetupSubordinate, nil
	case parts.RootToken != nil && !o.NewRoot:
		return ca.Setup, checkNoRoot(parts, seed, namedkey.From(ctx, namedkey.Root))
	}
	return ca.Setup, nil
}

var rootLabel = regexp.MustCompile(`^epassca.root`)

// checkNoRoot keeps init from making a root beside one that has outlived its appliance, and may have the same name.
func checkNoRoot(parts ca.Options, seed []byte, named *namedkey.Key) error {
	// What an interrupted run of this init left is about to be replaced anyway.
	if err := parts.RootToken.DestroyKey(seedkey.ID(seed, "root-1")); err != nil {
		return err
	}
	keys, err := parts.RootToken.SigningKeys()
	keys = slices.DeleteFunc(keys, func(k hsm.KeyInfo) bool { return named != nil && bytes.Equal(k.ID, named.ID) })
	for _, k := range keys {
		if rootLabel.MatchString(k.Label) {
			return fault.New(fault.Conflict, "root-exists", "the root token already holds the key of a root, labelled %q", k.Label).
				WithHint("to go on under that root, add --adopt with its certificate; to make another beside it, add --new-root and give it another --base-name")
		}
	}
	if len(keys) > 0 {
		parts.Log.Warn("the root token has other signing keys, and a new root is made beside them; --adopt takes over an existing one", "label", keys[0].Label)
	}
	return err
}
