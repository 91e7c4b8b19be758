package catest

import (
	"math/rand/v2"
	"testing"

	"pgregory.net/rapid"
)

// Check tests a property on a number of inputs that are the same in every run.
func Check(t *testing.T, runs int, property func(*rapid.T)) {
	t.Helper()
	check := rapid.MakeFuzz(property)
	for run := range runs {
		input := make([]byte, 1<<16)
		_, _ = rand.NewChaCha8([32]byte{byte(run), byte(run >> 8)}).Read(input) // never fails
		check(t, input)
	}
}
