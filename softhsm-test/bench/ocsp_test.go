package bench

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"math/big"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/pki/ocspcodec"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/internal/testkit/tools"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

const (
	serials  = 2000
	loadTime = 3 * time.Second
)

// question is an OCSP request as the end of a GET's path.
type question struct {
	path   string
	serial *big.Int
	nonce  []byte
}

// question is not ok if it encodes to a double slash, which cfssl redirects.
func (a *appliance) question(serial *big.Int, nonce []byte) (q question, ok bool) {
	request := ocspcodec.Request{CertIDs: []ocspcodec.CertID{ocspcodec.NewCertID(crypto.SHA1, a.issuing, serial)}, Nonce: nonce}
	text := base64.StdEncoding.EncodeToString(request.Marshal())
	return question{"/" + url.QueryEscape(text), serial, nonce}, !strings.Contains(text, "//")
}

func (a *appliance) questions(certs []*x509.Certificate, withNonce bool) (questions []question) {
	for _, cert := range certs {
		var nonce []byte
		if withNonce {
			nonce = []byte(rand.Text())
		}
		if q, ok := a.question(cert.SerialNumber, nonce); ok {
			questions = append(questions, q)
		}
	}
	return questions[:serials]
}

func (a *appliance) population() []*x509.Certificate {
	_, registrations := a.newHolders(serials * 11 / 10)
	_, bodies := a.drive(clients, registrations)
	return a.certificates(bodies)
}

// verify asks every question once and checks each answer as a client would.
func (a *appliance) verify(base string, questions []question) (answers [][]byte) {
	for _, q := range questions {
		der, err := e2e.Get(base + q.path)
		must(a.b, err)
		resp, err := ocspcodec.ParseResponse(der)
		must(a.b, err)
		answer, err := resp.Verify(ocspcodec.Query{Issuer: a.issuing, Serial: q.serial, Now: time.Now(), Nonce: q.nonce})
		if err != nil || answer.Status != ocspcodec.Good {
			a.b.Fatalf("%s: %v, %v", base, answer.Status, err)
		}
		answers = append(answers, der)
	}
	return answers
}

const wrkScript = `
local requests, at = {}, 0
function init(args)
  for path in io.lines(args[1]) do requests[#requests + 1] = wrk.format("GET", path) end
end
function request()
  at = at % #requests + 1
  return requests[at]
end
function done(summary)
  local e = summary.errors
  io.write(string.format("result %d %d %d %d\n", summary.requests, summary.duration, summary.bytes, e.connect + e.read + e.write + e.status))
end
`

// wrk returns the answers a second. Every response has to be a success and, on average, as long as a signed answer,
// which no refusal is.
func (a *appliance) wrk(base string, questions []question, connections, answerSize int) float64 {
	u, err := url.Parse(base)
	must(a.b, err)
	var paths strings.Builder
	for _, q := range questions {
		paths.WriteString(u.Path + q.path + "\n")
	}
	name := rand.Text()
	out := a.MustTool("wrk", fmt.Sprint("-t", runtime.GOMAXPROCS(0)), fmt.Sprint("-c", connections), fmt.Sprint("-d", loadTime), "-s", a.Write(name+".lua", []byte(wrkScript)),
		base, "--", a.Write(name, []byte(paths.String()))).Stdout
	var requests, microseconds, size, failures float64
	_, err = fmt.Sscan(out[strings.Index(out, "result ")+len("result "):], &requests, &microseconds, &size, &failures)
	if err != nil || failures > 0 || size/requests < float64(answerSize) {
		a.b.Errorf("%s: %v\n%s", base, err, out)
	}
	return requests / microseconds * 1e6
}

func (a *appliance) peer(ready, name string, args ...string) {
	p, err := e2e.StartProcess(exec.Command(name, args...), a.Path(filepath.Base(name)+".log"), ready)
	must(a.b, err)
	a.b.Cleanup(func() { _ = p.Stop() }) // cfssl has no clean exit
}

// nginx serves one answer from a file, whatever the path.
func (a *appliance) nginx(answer []byte) string {
	dir, err := os.MkdirTemp("", "epassca-nginx-") // its workers run as another user
	must(a.b, err)
	a.b.Cleanup(func() { must(a.b, os.RemoveAll(dir)) })
	must(a.b, os.Chmod(dir, 0o755))
	must(a.b, os.WriteFile(filepath.Join(dir, "answer"), answer, 0o644))
	port := e2e.FreePort(a.b)
	binary := tools.Find(a.b, "usr/sbin/nginx")
	a.peer("start worker process ", binary, "-p", dir, "-e", "stderr", "-c", a.Write("nginx.conf", fmt.Appendf(nil, `
		daemon off; worker_processes auto; pid nginx.pid; error_log stderr notice;
		events {}
		http {
			access_log off; keepalive_requests 100000000; open_file_cache max=10; default_type application/ocsp-response;
			client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
			server { listen 127.0.0.1:%s reuseport; root %s; rewrite ^ /answer break; }
		}`, port, dir)))
	return "http://127.0.0.1:" + port
}

// cfssl serves our own answers, signed beforehand.
func (a *appliance) cfssl(answers [][]byte) string {
	var text []byte
	for _, der := range answers {
		text = append(base64.StdEncoding.AppendEncode(text, der), '\n')
	}
	port := e2e.FreePort(a.b)
	a.peer("", filepath.Join(e2e.Root(), "bin", "cfssl"), "ocspserve", "-address", "127.0.0.1", "-port", port, "-loglevel", "4", "-responses", a.Write("responses", text))
	base := "http://127.0.0.1:" + port
	e2e.Eventually(a.b, func() error {
		if _, err := e2e.Get(base); err != nil && strings.Contains(err.Error(), "refused") {
			return err
		}
		return nil
	})
	return base
}

// BenchmarkOCSPCached holds cached answers against nginx and cfssl.
func BenchmarkOCSPCached(b *testing.B) {
	a, s := start(b), samples{}
	ours, questions := a.PublicURL+"/ocsp", a.questions(a.population(), false)
	answers := a.verify(ours, questions)
	nginx, cfssl, size := a.nginx(answers[0]), a.cfssl(answers), len(answers[0])-2
	a.verify(nginx, questions[:1])
	a.verify(cfssl, questions)
	for range rounds {
		rate := s.add("cached/s", a.wrk(ours, questions, 64, size))
		s.add("x-nginx", rate/s.add("nginx/s", a.wrk(nginx, questions, 64, size)))
		s.add("x-cfssl", rate/s.add("cfssl/s", a.wrk(cfssl, questions, 64, size)))
	}
	a.verify(ours, questions)
	s.report(b)
}

// BenchmarkOCSPFresh holds answers with a nonce against the token's raw rate, at its best number of callers.
func BenchmarkOCSPFresh(b *testing.B) {
	a, s := start(b), samples{}
	ours, questions := a.PublicURL+"/ocsp", a.questions(a.population(), true)
	size := len(a.verify(ours, questions)[0]) - 2
	for range rounds {
		raw := max(softhsmtest.RawSignRate(b, hsm.P256, 1, time.Second), softhsmtest.RawSignRate(b, hsm.P256, 2, time.Second))
		s.add("x-raw-token", s.add("fresh/s", a.wrk(ours, questions, clients, size))/s.add("raw-token/s", raw))
	}
	s.report(b)
}

// BenchmarkOCSPFlood measures what a flood of nonces on 512 connections leaves for everyone else.
func BenchmarkOCSPFlood(b *testing.B) {
	a, s := start(b), samples{}
	ours, certs := a.PublicURL+"/ocsp", a.population()
	cached, flood := a.questions(certs, false), a.questions(certs, true)
	size := len(a.verify(ours, cached)[0]) - 2
	during := func(measure func()) {
		var wg sync.WaitGroup
		wg.Go(func() { a.wrk(ours, flood, 512, 0) })
		time.Sleep(100 * time.Millisecond)
		measure()
		wg.Wait()
	}
	for round := range 3 {
		calm := a.wrk(ours, cached, 64, size)
		during(func() { s.add("x-calm-cached", s.add("cached/s", a.wrk(ours, cached, 64, size))/calm) })
		_, registrations := a.newHolders(600)
		calm, _ = a.drive(clients, registrations[:300])
		during(func() {
			rate, _ := a.drive(clients, registrations[300:])
			s.add("x-calm-registrations", s.add("registrations/s", rate)/calm)
			began := time.Now()
			a.Run("cert", "revoke", certs[len(certs)-1-round].SerialNumber.Text(16))
			s.add("ms-to-revoke", float64(time.Since(began).Milliseconds()))
		})
	}
	s.report(b)
}
