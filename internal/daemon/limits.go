package daemon

import (
	"context"
	"log"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"syscall"
	"time"

	"github.com/epassca/epassca/internal/serve/connlimit"
)

// share is the part of the process's file descriptors that a listener may use for connections. The services' shares
// together leave some for the store and the token, so that a flood at one listener starves nothing else.
type share struct{ sixteenths, most int }

// smallShare is for a listener that the public does not reach.
var smallShare = share{sixteenths: 1, most: 256}

func (s share) connections() int {
	files := 1024
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err == nil {
		files = int(min(limit.Cur, 1<<20))
	}
	return min(s.most, max(1, files*s.sixteenths/16))
}

// httpServer returns a server with limits on time, headers and connections.
func (n *node) httpServer(h http.Handler, connections int) *http.Server {
	s := &http.Server{
		Handler: h, MaxHeaderBytes: 16 << 10, ErrorLog: log.New(panicsOnly{n.log}, "", 0),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 20 * time.Second, WriteTimeout: time.Minute, IdleTimeout: time.Minute,
		BaseContext: func(net.Listener) context.Context { return n.base },
	}
	connlimit.Limit(s, connections)
	return s
}

// panicsOnly filters net/http's log. Its lines name clients' addresses, which ours never do.
type panicsOnly struct{ log *slog.Logger }

func (p panicsOnly) Write(line []byte) (int, error) {
	if rest, ok := strings.CutPrefix(string(line), "http: panic serving "); ok {
		_, cause, _ := strings.Cut(rest, ": ")
		p.log.Error("panic", "error", cause)
	}
	return len(line), nil
}
