// Package priority marks signatures that may wait for the token's other work.
package priority

import (
	"crypto"
	"io"
)

// Yielding is the options of such a signature. A key in software sees only its hash.
type Yielding struct{ crypto.Hash }

// Low returns key with every signature marked. It is not for RSA-PSS, whose options it would drop.
func Low(key crypto.Signer) crypto.Signer { return low{key} }

type low struct{ crypto.Signer }

func (l low) Sign(rand io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return l.Signer.Sign(rand, digest, Yielding{opts.HashFunc()})
}
