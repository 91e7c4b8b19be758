// Addresschange runs the sample Address Change Online service, on fictitious records.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/epassca/epassca/examples/addresschange/service"
	"github.com/epassca/epassca/program/pgstore"
)

func main() {
	var o service.Options
	flag.StringVar(&o.KeysDir, "keys", "", "the `directory` that 'epassca program add' completed")
	flag.StringVar(&o.RootFile, "ca", "", "a `file` with the appliance's root certificate")
	flag.StringVar(&o.StoreFile, "store", "", "the database `file` (default program.db beside the keys)")
	database := flag.String("database", "", "a postgres:// `URL` to use in place of a file; the password comes from PGPASSWORD or PGPASSFILE")
	schema := flag.String("schema", "addresschange", "the `name` of this program's schema in that database")
	flag.BoolVar(&o.RecoveryTickets, "recovery-tickets", false, "help with forgotten usernames; 'program add' needs the same flag")
	flag.BoolVar(&o.CRLOnly, "crl-only", false, "never ask OCSP")
	listen := flag.String("listen", "", "the `address` for plain HTTP (default that of an http:// origin)")
	flag.Parse()
	if o.KeysDir == "" || o.RootFile == "" || flag.NArg() > 0 {
		fmt.Fprintln(os.Stderr, "usage: addresschange --keys DIRECTORY --ca FILE [flags]")
		flag.PrintDefaults()
		os.Exit(2)
	}
	if err := checkDatabase(*database, o.StoreFile); err != nil {
		fmt.Fprintln(os.Stderr, "addresschange:", err)
		os.Exit(2)
	}
	if err := run(o, *listen, *database, *schema); err != nil {
		fmt.Fprintln(os.Stderr, "addresschange:", err)
		os.Exit(1)
	}
}

// checkDatabase refuses a password in an argument, which every user of the machine can read.
func checkDatabase(database, file string) error {
	u, err := url.Parse(database)
	switch {
	case database == "":
		return nil
	case file != "":
		return errors.New("give either --store or --database")
	case err != nil || (u.Scheme != "postgres" && u.Scheme != "postgresql"):
		return errors.New("--database must be postgres://USER@HOST:PORT/DATABASE")
	}
	if _, has := u.User.Password(); has || u.Query().Has("password") || u.Query().Has("sslpassword") {
		return errors.New("--database must not hold a password: put it in PGPASSWORD, or in the file that PGPASSFILE names")
	}
	return nil
}

func run(o service.Options, listen, database, schema string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if database != "" {
		store, err := pgstore.Open(ctx, database, schema)
		if err != nil {
			return err
		}
		defer store.Close()
		o.Store = store
	}
	s, err := service.Open(ctx, o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	if listen == "" {
		origin, err := url.Parse(s.Origin())
		if err != nil || origin.Scheme != "http" {
			return fmt.Errorf("%s needs a proxy for TLS: give the address behind it with --listen", s.Origin())
		}
		listen = "127.0.0.1:" + cmp.Or(origin.Port(), "80")
		if net.ParseIP(origin.Hostname()) != nil {
			listen = net.JoinHostPort(origin.Hostname(), cmp.Or(origin.Port(), "80"))
		}
	}
	listener, err := net.Listen("tcp", listen)
	if err != nil {
		return err
	}
	fmt.Printf("Address Change Online is at %s/\nEnrol with this fictitious record:\n", s.Origin())
	for _, answer := range service.Sample() {
		fmt.Printf("  %-32s%s\n", answer.Label, answer.Value)
	}

	server := &http.Server{Handler: s, ReadTimeout: 30 * time.Second, WriteTimeout: time.Minute, MaxHeaderBytes: 64 << 10}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		stop() // a second signal kills at once
		return server.Shutdown(context.Background())
	}
}
