package daemon

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/crl"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/base/pause"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/daemon/metrics"
	"github.com/epassca/epassca/internal/daemon/public"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/postgres"
	"github.com/epassca/epassca/ocsp"
)

// OpenStatusOnly opens a directory for a node that serves OCSP, CRLs and CA certificates, and writes nothing to the
// store. It refuses a token or a database role that could do more.
func OpenStatusOnly(ctx context.Context, cfg *config.Config, prompt Prompt, log *slog.Logger) (_ *Appliance, err error) {
	a := &Appliance{Config: cfg, log: log}
	defer func() {
		if err != nil {
			err = errors.Join(err, a.Close())
		}
	}()
	if err := a.takeDirectory(); err != nil {
		return nil, err
	}
	if a.Store, err = openShared(ctx, cfg); err != nil {
		return nil, err
	}
	a.opened.add(a.Store.Close)
	if err := checkStatusRole(ctx, a.Store); err != nil {
		return nil, err
	}
	if a.Token, err = openToken(cfg, prompt, log); err != nil {
		return nil, err
	}
	a.opened.add(a.Token.Close)
	if a.CA, err = ca.OpenStatusOnly(ctx, ca.Options{Config: cfg, Store: a.Store, Token: a.Token, Log: log}); err != nil {
		return nil, err
	}
	return a, nil
}

func openShared(ctx context.Context, cfg *config.Config) (store.Store, error) {
	if cfg.Database.URL == "" {
		return nil, fault.New(fault.Invalid, "not-a-cluster", "a status-only node needs a cluster's PostgreSQL database, and this appliance has a file").
			WithHint("see 'epassca database move'")
	}
	return openStore(ctx, cfg)
}

// checkStatusRole passes only a role that the database refuses accounts to.
func checkStatusRole(ctx context.Context, s store.Store) error {
	if _, err := s.Accounts(ctx, nil, 1); errors.Is(err, postgres.ErrNotAllowed) {
		return nil
	} else if err != nil {
		return err
	}
	return fault.New(fault.Denied, "role-too-wide", "the database role of a status-only node must not be able to read accounts").
		WithHint("use one that has only the rights of 'epassca database grant-status'")
}

// statusReady returns why a status-only node should get no requests now, or nil.
func (a *Appliance) statusReady(context.Context) error {
	if err := cmp.Or(a.CA.InTouch(), a.Token.Ready()); err != nil {
		return err
	}
	if missing := a.CA.MissingKeys(); len(missing) > 0 {
		return missing[0].Err
	}
	// Only full nodes renew responders. Without one for the issuing CA, nothing that is new can be answered for.
	issuer, _ := a.CA.Current() // a revoked CA still has its status served
	if issuer == nil || issuer.Responder == nil || !a.CA.Now().Before(issuer.Responder.NotAfter) {
		return fault.New(fault.Unavailable, "no-responder", "the issuing CA has no valid OCSP responder")
	}
	return nil
}

// ServeStatus is Serve for an appliance from OpenStatusOnly.
func (a *Appliance) ServeStatus(ctx context.Context) error {
	stop, err := a.CA.Follow(ctx)
	if err != nil {
		return err
	}
	defer stop()
	crls, err := crl.New(ctx, a.CA, a.Store, a.Config, a.log)
	if err != nil {
		return err
	}
	l, err := bind("public", a.Config.Public.Listen)
	if err != nil {
		return err
	}
	counters := new(public.Counters)
	server := public.NewServer(public.Backend{
		CA: a.CA, OCSP: ocsp.New(a.CA, a.Store, a.Config.OCSP, a.log), CRLs: crls, Log: a.log, Counters: counters, Ready: a.statusReady,
	}, connectionLimits().public)
	listeners := []listener{{"public", l, server.Serve, server.ShutdownWithContext}}
	if address := a.Config.Metrics.Listen; address != "" {
		l, err := bind("metrics", address)
		if err != nil {
			return errors.Join(err, closeAll(listeners))
		}
		a.base = context.Background()
		scrapes := a.httpServer(metrics.NewStatusOnly(a.statusReady, counters).Handler())
		listeners = append(listeners, listener{"metrics", l, scrapes.Serve, scrapes.Shutdown})
	}
	return a.run(ctx, listeners, []any{"public", l.Addr().String(), "status_only", true}, crls.Mirror, a.watchPIN, a.logReadiness)
}

// logReadiness says why the node is not ready, since it has no socket for 'epassca status'.
func (a *Appliance) logReadiness(ctx context.Context) {
	for logged := ""; pause.For(ctx, time.Second); {
		if err := a.statusReady(ctx); err == nil {
			logged = ""
		} else if err.Error() != logged {
			logged = err.Error()
			a.log.Error("not ready", "error", err)
		}
	}
}
