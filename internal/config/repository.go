package config

import (
	"cmp"
	"fmt"

	"github.com/epassca/epassca/internal/base/tomlfile"
	"github.com/epassca/epassca/internal/token/envelope"
)

// Repository is the [repository] table.
type Repository struct {
	// Algorithm is that of new keys. A key that exists keeps its own.
	Algorithm envelope.Kind `toml:"algorithm"`
}

func defaultRepository() Repository { return Repository{Algorithm: envelope.HPKE} }

func (r Repository) check() error {
	_, err := envelope.ParseKind(string(r.Algorithm))
	return tomlfile.Key("repository.algorithm", err)
}

func (r Repository) template() string {
	return fmt.Sprintf(`[repository]
# For the next 'epassca repository rotate': hpke-p256, or rsa-oaep if the token does not let an ECDH result be read.
algorithm = %q
`, cmp.Or(r.Algorithm, envelope.HPKE))
}
