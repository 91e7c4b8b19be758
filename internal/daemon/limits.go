package daemon

import (
	"log"
	"log/slog"
	"net/http"
	"strings"
	"syscall"
	"time"
)

// limits holds the most connections of each listener.
type limits struct{ public, epass, other int }

// connectionLimits shares out the process's file descriptors, so that with the public and the epass listener full
// there are still some for operators, the store and the token.
func connectionLimits() limits {
	files := 1024
	if l := new(syscall.Rlimit); syscall.Getrlimit(syscall.RLIMIT_NOFILE, l) == nil {
		files = int(min(l.Cur, 1<<20))
	}
	return limits{public: min(8192, files*3/8), epass: min(4096, files*3/16), other: min(256, max(1, files/16))}
}

func timedServer(h http.Handler, to *slog.Logger) *http.Server {
	return &http.Server{
		Handler: h, MaxHeaderBytes: 16 << 10, ErrorLog: log.New(panicsOnly{to}, "", 0),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 20 * time.Second, WriteTimeout: time.Minute, IdleTimeout: time.Minute,
	}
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
