package pgstore

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
)

const (
	formatTable  = "program_format"
	recordsTable = "program_records"
	// lockClass and the schema's hash name the advisory lock under which the tables are made.
	lockClass = 0x65707067
)

// migrations[n] takes the tables from format n to the next; %[1]s is the schema. One that was released never changes.
var migrations = []string{
	// Keys are bytea, so that their order is that of bytes whatever the database's collation.
	`CREATE TABLE %[1]s.program_format (format integer NOT NULL CHECK (format >= 0));
	INSERT INTO %[1]s.program_format VALUES (0);
	CREATE TABLE %[1]s.program_records (key bytea PRIMARY KEY, value bytea NOT NULL, expires timestamptz);
	CREATE INDEX ON %[1]s.program_records (expires) WHERE expires IS NOT NULL`,
}

// migrate creates only what is missing, so a role that may not create anything can open a store that is up to date.
func migrate(ctx context.Context, tx pgx.Tx, schema string) error {
	if _, err := tx.Exec(ctx, "SELECT pg_advisory_xact_lock($1, hashtext($2))", lockClass, schema); err != nil {
		return err
	}
	var hasSchema, hasTables bool
	err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_catalog.pg_namespace WHERE nspname = $1),
		EXISTS (SELECT FROM pg_catalog.pg_tables WHERE schemaname = $1 AND tablename = $2)`, schema, formatTable).Scan(&hasSchema, &hasTables)
	if err != nil {
		return err
	}
	quoted, format := pgx.Identifier{schema}.Sanitize(), 0
	if !hasSchema {
		_, err = tx.Exec(ctx, "CREATE SCHEMA "+quoted)
	} else if hasTables {
		err = tx.QueryRow(ctx, "SELECT format FROM "+quoted+"."+formatTable).Scan(&format)
	}
	if err != nil || format == len(migrations) {
		return err
	} else if format < 0 || format > len(migrations) {
		return fmt.Errorf("the store has format %d, and this release reads format %d", format, len(migrations))
	}
	for _, step := range migrations[format:] {
		if _, err := tx.Exec(ctx, fmt.Sprintf(step, quoted)); err != nil {
			return err
		}
	}
	_, err = tx.Exec(ctx, "UPDATE "+quoted+"."+formatTable+" SET format = $1", len(migrations))
	return err
}
