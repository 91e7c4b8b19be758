// Package adminapi is the operators' API: its operations, their handlers in the daemon, and the client that the
// command line uses. An operation is POST /v1/NAME with JSON both ways, and a problem document on failure.
package adminapi

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/crl"
	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/audit/auditlog"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/serve/problem"
	"github.com/epassca/epassca/internal/store"
)

// Backend is the running appliance.
type Backend struct {
	Config *config.Config
	Store  store.Store
	Token  *hsm.Token
	CA     *ca.Authority
	CRLs   *crl.Publisher
	Epass  *epass.Service
	Audit  *auditlog.Sealer
	Log    *slog.Logger

	Started time.Time
	// Listening holds the bound address of each listener, by name.
	Listening map[string]string

	refusals refusals
	// quorumChanging is held by an operation that may leave fewer who can approve.
	quorumChanging sync.Mutex
}

// Ready returns why the appliance cannot issue now, or nil.
func (b *Backend) Ready(ctx context.Context) error {
	if err := b.CA.InTouch(); err != nil {
		return err
	}
	_, storeErr := b.Store.StatusHead(ctx)
	_, issuerErr := b.CA.Current()
	return cmp.Or(b.Token.Ready(), storeErr, issuerErr, b.neededKey())
}

// Op is an operation that takes In and gives Out.
type Op[In, Out any] struct{ name string }

// None is the request or result of an operation that has none.
type None struct{}

const (
	pathPrefix = "/v1/"
	maxBody    = 4 << 20
	// progressHeader carries "DONE TOTAL" on the 102 responses that come before a long operation's result.
	progressHeader = "Epassca-Progress"
)

var handlers = map[string]func(*visit) error{}

// define adds an operation, which nobody can call until permissions lists it. A request with a bodyLimit method may
// be larger than maxBody.
func define[In, Out any](name string, handle func(context.Context, *Backend, In) (Out, error)) Op[In, Out] {
	handlers[name] = func(v *visit) error {
		var in In
		release, err := admit(v, &in)
		if err != nil {
			return err
		}
		defer release()
		out, err := handle(WithProgress(v.work, func(done, total int) {
			_ = v.recheck() // it ends the context, and so the work before its next step
			extendWrite(v.w)
			v.w.Header().Set(progressHeader, fmt.Sprint(done, total))
			v.w.WriteHeader(http.StatusProcessing)
			v.w.Header().Del(progressHeader)
		}), v.Backend, in)
		if err == nil {
			extendWrite(v.w)
			problem.WriteJSON(v.w, http.StatusOK, out)
		}
		return err
	}
	return Op[In, Out]{name}
}

// Download is an operation whose result is a stream of bytes.
type Download[In any] struct{ name string }

// defineDownload adds one. If it fails after its first byte, the connection is cut, which the client sees.
func defineDownload[In any](name string, handle func(context.Context, *Backend, In, io.Writer) error) Download[In] {
	handlers[name] = func(v *visit) error {
		var in In
		release, err := admit(v, &in)
		if err != nil {
			return err
		}
		defer release()
		return handle(v.work, v.Backend, in, download{v})
	}
	return Download[In]{name}
}

type download struct{ *visit }

func (d download) Write(p []byte) (int, error) {
	if err := context.Cause(d.ctx); err != nil {
		return 0, err
	}
	if extendWrite(d.w); !d.begun {
		d.w.Header().Set("Content-Type", "application/octet-stream")
		d.begun = true
	}
	return d.w.Write(p)
}

func extendWrite(w http.ResponseWriter) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(time.Minute)) // fails only once the client is gone
}

// forOperator puts the whole chain of causes in the message: operators may read the log anyway.
func forOperator(err error) error {
	f := fault.Error{Kind: fault.Internal, Code: "internal"}
	if inner := fault.As(err); inner != nil {
		f = *inner
	}
	f.Message, f.Cause = err.Error(), nil
	return &f
}

type progressKey struct{}

// WithProgress has report called as a long operation advances.
func WithProgress(ctx context.Context, report func(done, total int)) context.Context {
	return context.WithValue(ctx, progressKey{}, report)
}

func progress(ctx context.Context, done, total int) {
	if report, ok := ctx.Value(progressKey{}).(func(int, int)); ok {
		report(done, total)
	}
}
