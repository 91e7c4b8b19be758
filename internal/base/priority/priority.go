// Package priority marks signatures that may wait for the token's other work.
package priority

import (
	"crypto"
	"io"
)

// Yielding is the options of such a signature. A key in software sees only its hash.
type Yielding struct {
	crypto.Hash
	// Last means that it waits for the other yielding signatures too.
	Last bool
}

// Low returns key with every signature marked. It is not for RSA-PSS, whose options it would drop.
func Low(key crypto.Signer) crypto.Signer { return low{key, false} }

// Lowest is Low for signatures that go last.
func Lowest(key crypto.Signer) crypto.Signer { return low{key, true} }

type low struct {
	crypto.Signer
	last bool
}

func (l low) Sign(rand io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return l.Signer.Sign(rand, digest, Yielding{opts.HashFunc(), l.last})
}
