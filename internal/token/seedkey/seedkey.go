// Package seedkey names the keys of an init, which are the only ones that running it again may replace.
package seedkey

import (
	"crypto/sha256"
	"fmt"
)

// ID returns the id in the token of the named key.
func ID(seed []byte, name string) []byte {
	sum := sha256.Sum256(fmt.Appendf(nil, "epassca key %x %s", seed, name))
	return sum[:16]
}
