// Package bench measures the built daemon beside its peers. Run it with 'make bench'.
//
// Each benchmark does a fixed amount of work on loopback, in rounds that alternate between the contestants, and
// reports medians.
package bench

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"math/big"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/epassca/epassca/internal/epasstest"
	"github.com/epassca/epassca/internal/pkifile"
	"github.com/epassca/epassca/internal/wire"
	"github.com/epassca/epassca/program"
	"github.com/epassca/epassca/softhsm-test/e2e"
)

func TestMain(m *testing.M) { e2e.Main(m) }

const (
	rounds  = 5
	clients = 32
)

var must = e2e.Must

// samples holds each round's figure, by unit.
type samples map[string][]float64

func (s samples) add(unit string, value float64) float64 {
	s[unit] = append(s[unit], value)
	return value
}

func (s samples) report(b *testing.B) {
	b.ReportMetric(0, "ns/op")
	for unit, values := range s {
		b.ReportMetric(slices.Sorted(slices.Values(values))[len(values)/2], unit)
	}
}

// appliance is a running daemon with one program.
type appliance struct {
	*e2e.Appliance
	b       *testing.B
	program *program.Keys
	roots   *x509.CertPool
	issuing *x509.Certificate
	holders int
}

func start(b *testing.B) *appliance {
	a := &appliance{Appliance: e2e.NewAppliance(b), b: b, roots: x509.NewCertPool()}
	var err error
	a.issuing, err = pkifile.ReadCertificate(a.Path("ca/issuing.pem"))
	must(b, err)
	if _, ok := a.question(new(big.Int).Lsh(big.NewInt(1), 126), nil); !ok {
		return start(b) // one CA in a hundred has hashes that cfssl cannot be asked about
	}
	a.Configure("epass", "rate_limit = 0")
	a.Start()
	a.Run("program", "keygen", "--out", "program")
	a.Run("program", "add", "bench", "--from", "program", "--origin", "https://bench.example")
	a.program, err = program.LoadKeys(a.Path("program"))
	must(b, err)
	root, err := pkifile.ReadCertificate(a.Path("ca/root.pem"))
	must(b, err)
	a.roots.AddCert(root)
	return a
}

// megabytes reads one of the daemon's figures from /proc.
func (a *appliance) megabytes(field string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", a.Daemon.Pid))
	must(a.b, err)
	kibibytes, err := strconv.ParseFloat(string(regexp.MustCompile(field + `:\s+(\d+)`).FindSubmatch(status)[1]), 64)
	must(a.b, err)
	return kibibytes * 1024 / 1e6
}

func (a *appliance) serialize(r epasstest.Request) []byte {
	var text bytes.Buffer
	must(a.b, r.HTTP(a.EpassURL).Write(&text))
	return text.Bytes()
}

// newHolders does the client's share of n registrations.
func (a *appliance) newHolders(n int) (holders []epasstest.Holder, registrations [][][]byte) {
	for range n {
		a.holders++
		h := epasstest.NewHolder(fmt.Sprint("holder", a.holders))
		ticket, err := a.program.Ticket(program.TicketOptions{})
		must(a.b, err)
		holders, registrations = append(holders, h), append(registrations, [][]byte{a.serialize(h.Register(ticket))})
	}
	return holders, registrations
}

// drive sends jobs, each a series of HTTP requests, over open TLS connections. It returns the jobs done in a second
// and the body of each one's last response.
func (a *appliance) drive(connections int, jobs [][][]byte) (float64, [][]byte) {
	var next atomic.Int64
	var group errgroup.Group
	bodies, ready := make([][]byte, len(jobs)), make(chan struct{})
	for range connections {
		conn, err := tls.Dial("tcp", strings.TrimPrefix(a.EpassURL, "https://"), &tls.Config{RootCAs: a.roots})
		must(a.b, err)
		must(a.b, conn.SetDeadline(time.Now().Add(e2e.Patience)))
		group.Go(func() (err error) {
			defer conn.Close()
			in := bufio.NewReader(conn)
			<-ready
			for n := next.Add(1) - 1; n < int64(len(jobs)); n = next.Add(1) - 1 {
				for _, request := range jobs[n] {
					if bodies[n], err = exchange(conn, in, request); err != nil {
						return err
					}
				}
			}
			return nil
		})
	}
	began := time.Now()
	close(ready)
	must(a.b, group.Wait())
	return float64(len(jobs)) / time.Since(began).Seconds(), bodies
}

func exchange(conn io.Writer, in *bufio.Reader, request []byte) ([]byte, error) {
	if _, err := conn.Write(request); err != nil {
		return nil, err
	}
	resp, err := http.ReadResponse(in, nil)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode/100 != 2 {
		err = fmt.Errorf("%s: %s", resp.Status, body)
	}
	return body, err
}

// certificates verifies the epass in each response.
func (a *appliance) certificates(bodies [][]byte) (certs []*x509.Certificate) {
	for _, body := range bodies {
		var e wire.Epass
		must(a.b, json.Unmarshal(body, &e))
		cert, err := x509.ParseCertificate(e.Certificate)
		must(a.b, err)
		must(a.b, cert.CheckSignatureFrom(a.issuing))
		certs = append(certs, cert)
	}
	return certs
}
