package daemon

import (
	"cmp"
	"context"
	"crypto/sha256"
	"slices"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/token/envelope"
	"github.com/epassca/epassca/internal/token/tokencheck"
)

// The algorithms that init tries where the operator has chosen none, best first.
var (
	rootAlgorithms    = []hsm.Algorithm{hsm.P384, hsm.P256, hsm.RSA3072, hsm.RSA4096, hsm.RSA2048}
	issuingAlgorithms = []hsm.Algorithm{hsm.P256, hsm.P384, hsm.RSA3072, hsm.RSA2048, hsm.RSA4096}
	repositoryKinds   = []envelope.Kind{envelope.HPKE, envelope.RSAOAEP}
)

// configure returns the configuration and its text. An algorithm that is still open stands at the best.
func (o InitOptions) configure() (string, *config.Config, error) {
	c := o.Choices
	c.RootAlgorithm, c.IssuingAlgorithm = cmp.Or(c.RootAlgorithm, rootAlgorithms[0]), cmp.Or(c.IssuingAlgorithm, issuingAlgorithms[0])
	text, err := config.Render(c)
	if err != nil {
		return "", nil, err
	}
	cfg, err := config.Parse(o.Dir, text)
	return text, cfg, err
}

// choose settles each open algorithm by trial on the token that will hold its key. It brings parts.Config up to date,
// and returns its text.
func (o InitOptions) choose(ctx context.Context, parts ca.Options, seed []byte) (text string, err error) {
	// The id follows from the seed, so that the next init removes a key that a killed one left.
	sum := sha256.Sum256(slices.Concat([]byte("epassca trial key\x00"), seed))
	trial := tokencheck.Trial{Token: parts.Token, ID: sum[:16], Log: parts.Log}
	if o.IssuingAlgorithm, err = trial.Signing(ctx, o.IssuingAlgorithm, issuingAlgorithms); err != nil {
		return "", err
	}
	if o.Repository.Algorithm, err = trial.Sealing(ctx, o.Repository.Algorithm, repositoryKinds); err != nil {
		return "", err
	}
	if parts.RootToken != nil && o.Adopt == nil { // nothing is written to an adopted root's token
		trial = tokencheck.Trial{Token: parts.RootToken, ID: trial.ID, Log: trial.Log}
	}
	if !o.Subordinate {
		if o.RootAlgorithm, err = trial.Signing(ctx, o.RootAlgorithm, rootAlgorithms); err != nil {
			return "", err
		}
	}
	text, cfg, err := o.configure()
	if err == nil {
		*parts.Config = *cfg
	}
	return text, err
}
