package bench

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/epassca/epassca/internal/pki/ocspcodec"
	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/testkit/e2e"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

// BenchmarkOCSPFreshOpenSSL holds answers with a nonce against OpenSSL's responder with a P-256 key in SoftHSM. That
// responder listens on every address, so it gets a network namespace of its own, which takes root. It also spins after
// a connection with no request, as wrk makes, so both are asked by this package's own client.
func BenchmarkOCSPFreshOpenSSL(b *testing.B) {
	if os.Geteuid() != 0 {
		b.Skip("a network namespace takes root")
	}
	a, s := start(b), samples{}
	certs := a.population()
	peer := a.setUpOpenSSL(certs)
	for range rounds {
		ours := s.add("fresh/s", a.askFresh(a.issuing, "/ocsp", certs, clients, func() (net.Conn, error) {
			return net.Dial("tcp", strings.TrimPrefix(a.PublicURL, "http://"))
		}))
		s.add("x-openssl", ours/s.add("openssl/s", a.askOpenSSL(peer, certs)))
	}
	s.report(b)
}

const opensslKey = "pkcs11:token=peer;object=peer;type=private"

func (a *appliance) setUpOpenSSL(certs []*x509.Certificate) *x509.Certificate {
	must(a.b, os.Mkdir(a.Path("tokens"), 0o700))
	module := softhsmtest.Library(a.b)
	a.Env = []string{"SOFTHSM2_CONF=" + a.Write("peer.conf", []byte("directories.tokendir = "+a.Path("tokens")+"\nlog.level = ERROR\n")), "PKCS11_MODULE_PATH=" + module}
	a.MustTool("softhsm2-util", strings.Fields("--init-token --free --label peer --pin 1234 --so-pin 1234")...)
	a.MustTool("pkcs11-tool", strings.Fields("--module "+module+" --login --pin 1234 --keypairgen --key-type EC:prime256v1 --label peer --id 01")...)
	a.MustTool("openssl", strings.Fields("req -x509 -engine pkcs11 -keyform engine -passin pass:1234 -subj /CN=peer -out peer.pem -key "+opensslKey)...)
	var index []byte
	for _, cert := range certs {
		index = fmt.Appendf(index, "V\t491231000000Z\t\t%X\tunknown\t/CN=%[1]X\n", cert.SerialNumber)
	}
	a.Write("index", index)
	peer, err := pkifile.ReadCertificate(a.Path("peer.pem"))
	must(a.b, err)
	return peer
}

// askOpenSSL gives the responder a process for each core.
func (a *appliance) askOpenSSL(peer *x509.Certificate, certs []*x509.Certificate) float64 {
	cmd := exec.Command("openssl", append(strings.Fields("ocsp -index index -CA peer.pem -rsigner peer.pem -passin pass:1234 -port 8080 -nmin 240 -ignore_err"),
		"-multi", fmt.Sprint(runtime.GOMAXPROCS(0)), "-rkey", "org.openssl.engine:pkcs11:"+opensslKey)...)
	cmd.Dir, cmd.Env = a.Work, append(os.Environ(), a.Env...)
	failed := make(chan error)
	var server *e2e.Process
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with its namespace
		err := isolate()
		if err == nil {
			server, err = e2e.StartProcess(cmd, a.Path("openssl.log"), "ACCEPT")
		}
		failed <- err
	}()
	err := <-failed
	if server != nil {
		defer server.Crash()
		defer func() { _ = unix.Kill(-server.Pid, unix.SIGKILL) }() // its workers too; it leads their group
	}
	must(a.b, err)
	namespace, err := os.Open(fmt.Sprintf("/proc/%d/ns/net", server.Pid))
	must(a.b, err)
	defer namespace.Close()
	return a.askFresh(peer, "", certs, 8, func() (net.Conn, error) { return &redialer{namespace: namespace}, nil })
}

// redialer connects anew for each request, since OpenSSL closes the connection after each answer. One goroutine uses
// it, and that goroutine's thread ends with it.
type redialer struct {
	net.Conn
	namespace *os.File
}

func (r *redialer) SetDeadline(time.Time) error { return nil }

func (r *redialer) Write(request []byte) (n int, err error) {
	if r.Conn == nil {
		runtime.LockOSThread()
		err = unix.Setns(int(r.namespace.Fd()), unix.CLONE_NEWNET)
	} else {
		err = r.Close()
	}
	if err != nil {
		return 0, err
	}
	conn, err := net.Dial("tcp", "127.0.0.1:8080")
	if err != nil {
		return 0, err
	}
	r.Conn = conn
	if err := conn.SetDeadline(time.Now().Add(e2e.Patience)); err != nil {
		return 0, err
	}
	return conn.Write(request)
}

// isolate moves the calling thread to a new network namespace that has only loopback.
func isolate() error {
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		return err
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	lo, err := unix.NewIfreq("lo")
	if err == nil {
		lo.SetUint16(unix.IFF_UP)
		err = unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, lo)
	}
	return errors.Join(err, unix.Close(fd))
}

// askFresh asks four times about each certificate, with a new nonce each time, and verifies a tenth of the answers.
func (a *appliance) askFresh(issuer *x509.Certificate, path string, certs []*x509.Certificate, connections int, dial func() (net.Conn, error)) float64 {
	var jobs [][][]byte
	var queries []ocspcodec.Query
	for n := range 4 * len(certs) {
		q := ocspcodec.Query{Issuer: issuer, Serial: certs[n%len(certs)].SerialNumber, Nonce: []byte(rand.Text())}
		der := ocspcodec.Request{CertIDs: []ocspcodec.CertID{ocspcodec.NewCertID(crypto.SHA1, issuer, q.Serial)}, Nonce: q.Nonce}.Marshal()
		queries = append(queries, q)
		jobs = append(jobs, [][]byte{fmt.Appendf(nil, "GET %s/%s HTTP/1.1\r\nHost: bench\r\nConnection: keep-alive\r\n\r\n", path, url.QueryEscape(base64.StdEncoding.EncodeToString(der)))})
	}
	rate, bodies := a.driveOver(dial, connections, jobs)
	for n, der := range bodies {
		resp, err := ocspcodec.ParseResponse(der)
		if queries[n].Now = time.Now(); err == nil && n%10 == 0 {
			_, err = resp.Verify(queries[n])
		}
		must(a.b, err)
	}
	return rate
}
