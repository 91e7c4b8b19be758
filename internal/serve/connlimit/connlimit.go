// Package connlimit bounds the connections of a net/http server, so that a flood costs neither unbounded memory nor the
// file descriptors that another listener needs.
package connlimit

import (
	"container/list"
	"crypto/tls"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/serve/problem"
)

// ErrOverloaded is the refusal of a request for which there is no room.
var ErrOverloaded = fault.New(fault.Unavailable, "overloaded", "the server has too many requests at once").WithHint("try again in a moment")

// Refuse answers 503. It logs nothing, since a flood would fill the log.
func Refuse(w http.ResponseWriter) {
	w.Header().Set("Retry-After", "1")
	problem.WriteStatus(w, http.StatusServiceUnavailable, ErrOverloaded)
}

// Limit makes s work on at most limit requests at once and answer 503 to more. Once limit connections are open, each
// new one replaces the one that has waited longest without a request, so silent clients cannot keep others out.
// A quarter more connections may be open to receive their 503.
func Limit(s *http.Server, limit int) {
	c := &limiter{limit: limit, next: s.Handler, open: map[net.Conn]*list.Element{}}
	s.Handler, s.ConnState = c, c.track
}

type limiter struct {
	limit    int
	next     http.Handler
	requests atomic.Int64

	mu sync.Mutex
	// open has each connection's place in waiting, or nil while it has a request.
	open    map[net.Conn]*list.Element
	waiting list.List
}

func (c *limiter) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	defer c.requests.Add(-1)
	if c.requests.Add(1) <= int64(c.limit) {
		c.next.ServeHTTP(w, r)
		return
	}
	// net/http reads on in the body after the answer. This fails only once the client is gone.
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Second))
	w.Header().Set("Connection", "close")
	Refuse(w)
}

func (c *limiter) track(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, known := c.open[conn]; !known && state != http.StateNew {
		return // it was dropped
	}
	c.forget(conn)
	switch state {
	case http.StateNew:
		if oldest := c.waiting.Front(); oldest != nil && len(c.open) >= c.limit {
			c.drop(oldest.Value.(net.Conn))
		}
		if len(c.open) > c.limit+c.limit/4 {
			c.drop(conn)
			return
		}
		fallthrough
	case http.StateIdle:
		c.open[conn] = c.waiting.PushBack(conn)
	case http.StateActive:
		c.open[conn] = nil
	}
}

func (c *limiter) forget(conn net.Conn) {
	if place := c.open[conn]; place != nil {
		c.waiting.Remove(place)
	}
	delete(c.open, conn)
}

func (c *limiter) drop(conn net.Conn) {
	c.forget(conn)
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn() // TLS's farewell could block
	}
	_ = conn.Close() // it may be closed already
}
