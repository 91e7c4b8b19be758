package tokencheck

import (
	"log/slog"
	"testing"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func TestOnlyARefusalPassesOverAnAlgorithm(t *testing.T) {
	c, shim := softhsmtest.NewFaultyToken(t)
	token := softhsmtest.OpenConfig(t, c)
	choose := func(chosen hsm.Algorithm) (hsm.Algorithm, error) {
		trial := Trial{Token: token, ID: []byte("trial"), Log: slog.New(slog.DiscardHandler)}
		return trial.Signing(t.Context(), chosen, []hsm.Algorithm{hsm.P384, hsm.P256, hsm.RSA2048})
	}
	const curveNotSupported = 0x140
	shim.FailNext(1, curveNotSupported)
	for _, step := range []struct{ chosen, want hsm.Algorithm }{{hsm.RSA4096, hsm.RSA4096}, {"", hsm.P256}, {"", hsm.P384}} {
		if got, err := choose(step.chosen); got != step.want || err != nil {
			t.Errorf("got %s, %v; want %s", got, err, step.want)
		}
	}
	if ids, err := token.KeyIDs(Label); len(ids) > 0 || err != nil {
		t.Errorf("left behind: %x, %v", ids, err)
	}
	shim.Corrupt()
	if got, err := choose(""); fault.Code(err) != "key-mismatch" {
		t.Errorf("with wrong signatures: got %s, %v", got, err)
	}
}
