package pgstore_test

import (
	"context"
	"log"

	"github.com/epassca/epassca/program"
	"github.com/epassca/epassca/program/pgstore"
)

var config program.Config

func ExampleOpen() {
	ctx := context.Background()
	store, err := pgstore.Open(ctx, "postgres://tax@db.example.org/programs?sslmode=verify-full", "tax")
	if err != nil {
		log.Fatal(err)
	}
	config.Store = store
}
