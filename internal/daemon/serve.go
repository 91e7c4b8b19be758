package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/epassca/epassca/crl"
	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/epass/web"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/daemon/metrics"
	"github.com/epassca/epassca/internal/daemon/public"
	"github.com/epassca/epassca/internal/operator/adminapi"
	"github.com/epassca/epassca/internal/serve/connlimit"
	"github.com/epassca/epassca/ocsp"
)

// drainTime is how long requests under way get to finish at shutdown.
const drainTime = 10 * time.Second

// NewLogger returns the daemon's log.
func NewLogger(w io.Writer, cfg config.Log) *slog.Logger {
	options := &slog.HandlerOptions{Level: cfg.Level}
	if cfg.Format == "json" {
		return slog.New(slog.NewJSONHandler(w, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}

// listener is a bound socket and the server for it.
type listener struct {
	name string
	net.Listener
	serve    func(net.Listener) error
	shutdown func(context.Context) error
}

// Serve runs the appliance until ctx ends, and then lets requests under way finish.
func (a *Appliance) Serve(ctx context.Context) error {
	if issuer, err := a.CA.Current(); issuer == nil {
		return err
	}
	stop, err := a.CA.Follow(ctx)
	if err != nil {
		return err
	}
	a.opened.add(func() error { stop(); return nil }) // requests that drain, and the last checkpoint, still need it
	b, err := a.backend(ctx)
	if err != nil {
		return err
	}
	identity := newTLSIdentity(a)
	a.base = a.withVitals(context.Background(), identity)
	listeners, err := a.listen(b, identity)
	if err != nil {
		return err
	}
	// The daemon has to run even with a CA that cannot issue, since only the daemon can replace that CA.
	if err := a.maintain(ctx, identity); errors.Is(err, errSuppliedTLS) {
		return errors.Join(err, closeAll(listeners))
	} else if err != nil {
		a.log.Error("maintenance failed", "error", err)
	}
	return a.run(ctx, listeners, []any{"public", b.Listening["public"], "epass", b.Listening["epass"]},
		b.CRLs.Run, a.writes.watch, a.watchPIN,
		func(ctx context.Context) { a.runAudit(ctx, b) },
		func(ctx context.Context) { a.runRepository(ctx, b) },
		func(ctx context.Context) { a.keepMaintaining(ctx, identity) })
}

// run serves the listeners and runs the jobs until ctx ends. The addresses are for the log.
func (a *Appliance) run(ctx context.Context, listeners []listener, addresses []any, jobs ...func(context.Context)) error {
	tasks, ctx := errgroup.WithContext(ctx)
	for _, l := range listeners {
		tasks.Go(func() error {
			if err := l.serve(l.Listener); ctx.Err() == nil {
				return fmt.Errorf("the %s listener stopped: %w", l.name, err)
			}
			return nil
		})
		tasks.Go(func() error {
			<-ctx.Done()
			drain, cancel := context.WithTimeout(context.Background(), drainTime)
			defer cancel()
			if err := l.shutdown(drain); err != nil {
				a.log.Warn("requests were cut off", "listener", l.name, "error", err)
			}
			_ = l.Close() // in case its server had not started yet; otherwise it is closed already
			return nil
		})
	}
	for _, job := range jobs {
		tasks.Go(func() error { job(ctx); return nil })
	}
	a.notify("READY=1")
	a.log.Info("ready", append(addresses, "dir", a.Config.Path("."))...)
	<-ctx.Done()
	a.notify("STOPPING=1")
	err := tasks.Wait()
	a.log.Info("stopped")
	return err
}

func (a *Appliance) backend(ctx context.Context) (b *adminapi.Backend, err error) {
	b = &adminapi.Backend{
		Config: a.Config, Store: a.Store, Token: a.Token, CA: a.CA, Log: a.log,
		Started: a.CA.Now(), Listening: map[string]string{},
	}
	if b.CRLs, err = crl.New(ctx, a.CA, a.Store, a.Config, a.log); err != nil {
		return nil, err
	}
	b.Epass, err = epass.Open(ctx, epass.Options{Config: a.Config, Store: a.Store, Token: a.Token, CA: a.CA, Log: a.log})
	return b, err
}

// listen binds every listener or none.
func (a *Appliance) listen(b *adminapi.Backend, identity *tlsIdentity) (listeners []listener, err error) {
	defer func() {
		if err != nil {
			err = errors.Join(err, closeAll(listeners))
		}
	}()
	add := func(name string, l net.Listener, serve func(net.Listener) error, shutdown func(context.Context) error) {
		listeners, b.Listening[name] = append(listeners, listener{name, l, serve, shutdown}), l.Addr().String()
	}

	l, err := bind("public", a.Config.Public.Listen)
	if err != nil {
		return listeners, err
	}
	limits, counters := connectionLimits(), new(public.Counters)
	status := public.NewServer(public.Backend{
		CA: a.CA, OCSP: ocsp.New(a.CA, a.Store, a.Config.OCSP, a.log), CRLs: b.CRLs, Log: a.log, Counters: counters,
		Ready: func(context.Context) error { return b.Readiness(a.base) },
	}, limits.public)
	add("public", l, status.Serve, status.ShutdownWithContext)

	pages, err := web.New(a.Config)
	if err != nil {
		return listeners, err
	}
	if l, err = bind("epass", a.Config.Epass.Listen); err != nil {
		return listeners, err
	}
	if identity != nil {
		l = tls.NewListener(l, &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: identity.get, NextProtos: []string{"http/1.1"}})
	}
	holders := timedServer(b.Epass.Handler(pages), a.log)
	connlimit.Limit(holders, limits.epass)
	add("epass", l, holders.Serve, holders.Shutdown)

	if address := a.Config.Metrics.Listen; address != "" {
		if l, err = bind("metrics", address); err != nil {
			return listeners, err
		}
		m := metrics.New(a.base, b, counters)
		holders.Handler = m.CountEpass(holders.Handler)
		scrapes := a.httpServer(m.Handler())
		add("metrics", l, scrapes.Serve, scrapes.Shutdown)
	}

	operators, err := a.listenForOperators(b)
	return append(listeners, operators...), err
}

func bind(name, address string) (net.Listener, error) {
	l, err := net.Listen("tcp", address)
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return nil, fault.New(fault.Conflict, "cannot-listen", "the %s listener cannot bind %s: %v", name, address, errno).
			WithHint("choose another address with --%s-listen, or in %s", name, config.FileName)
	}
	return l, err
}

func closeAll(listeners []listener) (err error) {
	for _, l := range listeners {
		err = errors.Join(err, l.Close())
	}
	return err
}

// httpServer returns a server for operators or for metrics, with its time limits and its share of connections.
func (a *Appliance) httpServer(h http.Handler) *http.Server {
	s := timedServer(h, a.log)
	s.BaseContext = func(net.Listener) context.Context { return a.base }
	connlimit.Limit(s, connectionLimits().other)
	return s
}
