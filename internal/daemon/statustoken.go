package daemon

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/atomicfile"
)

// copyResponders makes to a SoftHSM directory with only the responders' keys of the one that token names, and returns
// the CAs that they answer for.
//
// SoftHSM keeps each object in a file whose name says nothing. So the responders' keys are destroyed in a scratch copy,
// and the files that vanish are the ones to take. No other key, known to us or not, is ever written under to.
func copyResponders(ctx context.Context, o ca.Options, token hsm.Config, to string) (issuers []string, err error) {
	from := token.SoftHSMDir
	if token.SoftHSMDir, err = os.MkdirTemp(filepath.Dir(from), ".softhsm-scratch-"); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(token.SoftHSMDir)) }()
	if err := copyFiles(from, token.SoftHSMDir, func(string) bool { return true }); err != nil {
		return nil, err
	}
	// A key that a running node makes from here on is in neither list.
	before := map[string]bool{}
	err = fs.WalkDir(os.DirFS(token.SoftHSMDir), ".", func(name string, _ fs.DirEntry, err error) error { before[name] = true; return err })
	if err != nil {
		return nil, err
	}
	if issuers, err = destroyResponders(ctx, o, token); err != nil {
		return nil, err
	}
	return issuers, copyFiles(from, to, func(name string) bool {
		if base := filepath.Base(name); base == "token.object" || base == "softhsm2.conf" {
			return true
		}
		_, err := os.Lstat(filepath.Join(token.SoftHSMDir, name))
		return strings.HasSuffix(name, ".object") && before[name] && errors.Is(err, fs.ErrNotExist)
	})
}

func destroyResponders(ctx context.Context, o ca.Options, scratch hsm.Config) (issuers []string, err error) {
	if o.Token, err = hsm.Open(scratch); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, o.Token.Close()) }()
	// The hierarchy says which keys leave the token, so it has to be genuine.
	if o.Store, err = authenticate(ctx, o, true); err != nil {
		return nil, err
	}
	authority, err := ca.Open(ctx, o)
	if err != nil {
		return nil, err
	}
	for _, issuer := range authority.Issuers() {
		if id := issuer.ResponderKeyID(); id != nil {
			if err := o.Token.DestroyKey(id); err != nil {
				return nil, err
			}
			issuers = append(issuers, issuer.Name)
		}
	}
	return issuers, nil
}

// copyFiles copies the directories under from, and the regular files that are wanted, for their owner alone.
func copyFiles(from, to string, wanted func(name string) bool) error {
	return fs.WalkDir(os.DirFS(from), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir():
			return os.MkdirAll(filepath.Join(to, name), 0o700)
		case !entry.Type().IsRegular() || !wanted(name):
			return nil
		}
		data, err := os.ReadFile(filepath.Join(from, name))
		if err != nil {
			return err
		}
		return atomicfile.Replace(filepath.Join(to, name), data, 0o600)
	})
}
