package cluster

import (
	"bufio"
	"context"
	"encoding/binary"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// proxy is the network between one node and PostgreSQL.
type proxy struct {
	net.Listener
	to string
	// deaf loses the server's notifications, and counts them in lost.
	deaf atomic.Bool
	lost atomic.Int64

	mu    sync.Mutex
	open  chan struct{} // closed while packets pass
	conns map[net.Conn]bool
}

func newProxy(t testing.TB, to string) *proxy {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	p := &proxy{Listener: l, to: to, open: make(chan struct{}), conns: map[net.Conn]bool{}}
	close(p.open)
	t.Cleanup(func() {
		must(t, l.Close())
		p.reset()
		p.heal()
	})
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			go p.carry(conn)
		}
	}()
	return p
}

// cut drops packets: neither side hears anything, not even that the other has closed. As with TCP's retransmissions,
// what was sent meanwhile arrives after heal.
func (p *proxy) cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.open = make(chan struct{})
}

func (p *proxy) heal() {
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case <-p.open:
	default:
		close(p.open)
	}
}

// reset closes every connection.
func (p *proxy) reset() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for conn := range p.conns {
		_ = conn.Close() // it may have ended by itself
	}
}

func (p *proxy) pass() {
	p.mu.Lock()
	open := p.open
	p.mu.Unlock()
	<-open
}

func (p *proxy) track(conn net.Conn) (end func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.conns[conn] = true
	return func() {
		p.pass()
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.conns, conn)
		_ = conn.Close() // reset may have come first
	}
}

// gated writes only while packets pass.
type gated struct {
	*proxy
	conn net.Conn
}

func (g gated) Write(data []byte) (int, error) {
	g.pass()
	return g.conn.Write(data)
}

func (p *proxy) carry(node net.Conn) {
	defer p.track(node)()
	p.pass()
	server, err := net.Dial("tcp", p.to)
	if err != nil {
		return
	}
	defer p.track(server)()
	ctx, end := context.WithCancelCause(context.Background())
	go func() { end(errOf(io.Copy(gated{p, server}, node))) }()
	go func() { end(p.relayMessages(gated{p, node}, server)) }()
	<-ctx.Done()
}

// relayMessages relies on sslmode=disable. Each of the server's messages is then a type and a length that counts itself.
func (p *proxy) relayMessages(to io.Writer, from io.Reader) error {
	const notification = 'A'
	in, out := bufio.NewReader(from), bufio.NewWriter(to)
	for {
		head, err := in.Peek(5)
		if err != nil {
			return err
		}
		var w io.Writer = out
		if head[0] == notification && p.deaf.Load() {
			w = io.Discard
			p.lost.Add(1)
		}
		message := make([]byte, 1+binary.BigEndian.Uint32(head[1:]))
		if _, err := io.ReadFull(in, message); err != nil {
			return err
		}
		if _, err = w.Write(message); err == nil && in.Buffered() == 0 {
			err = out.Flush()
		}
		if err != nil {
			return err
		}
	}
}
