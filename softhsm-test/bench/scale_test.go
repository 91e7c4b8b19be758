package bench

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/pki/ocspcodec"
	"github.com/epassca/epassca/internal/testkit/pgtest"
)

var (
	scaleDir      = flag.String("scale-dir", "", "where BenchmarkScale keeps its populations; without it, it does not run")
	scaleAccounts = flag.Int("scale-accounts", 1_000_000, "the size of the larger population")
)

// BenchmarkScale holds a population against one of a tenth its size, on each store. Run it with 'make scale'.
func BenchmarkScale(b *testing.B) {
	if *scaleDir == "" {
		b.Skip("see 'make scale'")
	}
	small, large := filled(b, *scaleDir, *scaleAccounts)
	b.Run("bbolt", func(b *testing.B) {
		info, err := os.Stat(filepath.Join(large, "epassca.db"))
		must(b, err)
		compare(b, copyOf(b, small), copyOf(b, large))
		b.ReportMetric(float64(info.Size())/float64(*scaleAccounts), "B/account")
	})
	b.Run("postgres", func(b *testing.B) {
		server := pgtest.Start(b, pgtest.Durable, pgtest.Option{"max_wal_size=4GB"})
		moved := func(dir string) *population {
			p := copyOf(b, dir)
			p.Database, p.Env = server.NewDatabase(b), []string{"EPASSCA_DATABASE_PASSWORD=" + server.Password}
			began := time.Now()
			p.Run("database", "move", "--to", p.Database)
			b.ReportMetric(time.Since(began).Seconds(), "s-to-move")
			server.Exec(b, p.Database, "ANALYZE")
			server.Exec(b, p.Database, "CHECKPOINT")
			return p
		}
		few, many := moved(small), moved(large)
		size, err := strconv.ParseFloat(server.Exec(b, many.Database, "SELECT pg_database_size(current_database())")[0], 64)
		must(b, err)
		compare(b, few, many)
		b.ReportMetric(size/float64(*scaleAccounts), "B/account")
	})
}

// copyOf leaves the kept population as it is for the next run.
func copyOf(b *testing.B, dir string) *population {
	p := openPopulation(b, dir)
	p.MustTool("cp", "-a", dir, p.Path("copy"))
	p.MustTool("sync")
	return openPopulation(b, p.Path("copy"))
}

func compare(b *testing.B, small, large *population) {
	const perRound = 1000
	s, heap := samples{}, 0.0
	for _, p := range []*population{small, large} {
		rand.Shuffle(len(p.Serials), func(i, j int) {
			p.Serials[i], p.Serials[j], p.Logins[i], p.Logins[j] = p.Serials[j], p.Serials[i], p.Logins[j], p.Logins[i]
		})
		began := time.Now()
		if p.Start(); p == large {
			s.add("ms-to-ready", float64(time.Since(began).Milliseconds()))
		}
		// This returns once the daemon has hashed the audit log, as it does after every start.
		if p.Run("audit", "checkpoint", "--out", "checkpoint"); p == large {
			s.add("s-to-hash-audit", time.Since(began).Seconds())
		}
	}
	for round := range rounds {
		from, to := round*perRound, (round+1)*perRound
		for name, measure := range map[string]func(*population) float64{
			"registrations": func(p *population) float64 {
				_, registrations := p.newHolders(2 * perRound)
				rate, _ := p.drive(clients, registrations)
				return rate
			},
			"logins": func(p *population) float64 {
				rate, _ := p.drive(clients, p.Logins[from:to])
				return rate
			},
			"uncached-ocsp": func(p *population) float64 { return p.askOnce(from, to) },
		} {
			before := s.add("small-"+name+"/s", measure(small))
			s.add("x-"+name, s.add("large-"+name+"/s", measure(large))/before)
			heap = max(heap, large.megabytes("RssAnon"))
		}
	}
	began := time.Now()
	large.Run("cert", "list", "--limit", "100", "--after", fmt.Sprint(*scaleAccounts/2))
	large.Run("status")
	s.add("ms-list-and-status", float64(time.Since(began).Milliseconds()))
	s.add("anonymous-MB", heap)
	s.report(b)
}

// askOnce asks OCSP about certificates that it has not been asked about.
func (p *population) askOnce(from, to int) float64 {
	var jobs [][][]byte
	for _, serial := range p.Serials[from:to] {
		q, _ := p.question(serial, nil)
		jobs = append(jobs, [][]byte{fmt.Appendf(nil, "GET /ocsp%s HTTP/1.1\r\nHost: bench\r\n\r\n", q.path)})
	}
	rate, bodies := p.driveOver(func() (net.Conn, error) { return net.Dial("tcp", strings.TrimPrefix(p.PublicURL, "http://")) }, clients, jobs)
	for _, der := range bodies {
		if resp, err := ocspcodec.ParseResponse(der); err != nil || resp.Singles[0].Status != ocspcodec.Good {
			p.b.Fatalf("not a good answer: %v", err)
		}
	}
	return rate
}
