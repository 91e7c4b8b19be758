package catest

import (
	"os"
	"testing"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/store/postgres"
	"github.com/epassca/epassca/internal/testkit/pgtest"
)

// OnPostgres is an edit for New that puts the records in a new PostgreSQL database: on the server given, or else on
// one of its own. The configuration names the database, so that Connect can open it again.
func OnPostgres(t testing.TB, server ...*pgtest.Server) func(*ca.Options) {
	return func(o *ca.Options) {
		t.Helper()
		if len(server) == 0 {
			server = append(server, pgtest.Start(t))
		}
		d := &o.Config.Database
		d.URL, d.PasswordFile = server[0].NewDatabase(t), o.Config.Path("database-password")
		Must(t, os.WriteFile(d.PasswordFile, []byte(server[0].Password), 0o600))
		db, err := postgres.Create(t.Context(), postgres.Options{URL: d.URL, Password: server[0].Password})
		Must(t, err)
		t.Cleanup(func() { Must(t, db.Close()) })
		o.Store = db
	}
}

// Connect opens the database of a fixture that is OnPostgres once more, as another node would.
func (f *Fixture) Connect(t testing.TB) *postgres.Store {
	t.Helper()
	password, err := os.ReadFile(f.Config.Database.PasswordFile)
	Must(t, err)
	db, err := postgres.Open(t.Context(), postgres.Options{URL: f.Config.Database.URL, Password: string(password)})
	Must(t, err)
	t.Cleanup(func() { Must(t, db.Close()) })
	return db
}
