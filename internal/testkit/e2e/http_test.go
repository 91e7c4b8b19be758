package e2e

import (
	"bufio"
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/pki/ocspcodec"
	"github.com/epassca/epassca/internal/pki/pkifile"
)

// issue returns a new server certificate, which is also in the named file.
func (a *Appliance) issue(name string) *x509.Certificate {
	a.t.Helper()
	a.request()
	a.Run("cert", "issue", "--profile", "server", "--csr", "csr", "--out", name)
	return a.certificate(name)
}

func (a *Appliance) request() {
	a.MustTool("openssl", strings.Fields("req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -subj /CN=a.example -out csr")...)
}

func (a *Appliance) certificate(name string) *x509.Certificate {
	a.t.Helper()
	certs, err := pkifile.ReadCertificates(a.Path(name))
	Must(a.t, err)
	return certs[0]
}

func (a *Appliance) ocspRequest(cert *x509.Certificate, nonce []byte) []byte {
	return ocspcodec.Request{CertIDs: []ocspcodec.CertID{ocspcodec.NewCertID(crypto.SHA1, a.certificate("ca/issuing.pem"), cert.SerialNumber)}, Nonce: nonce}.Marshal()
}

type reply struct {
	status int
	http.Header
	body []byte
}

// raw sends a request to the public listener exactly as written.
func (a *Appliance) raw(method, target string, body []byte, headers ...string) reply {
	a.t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(a.PublicURL, "http://"))
	Must(a.t, err)
	defer conn.Close()
	Must(a.t, conn.SetDeadline(time.Now().Add(Patience)))
	if body != nil {
		headers = append(headers, fmt.Sprint("Content-Length: ", len(body)))
	}
	_, err = fmt.Fprintf(conn, "%s %s HTTP/1.0\r\n%s\r\n%s", method, target, strings.Join(append(headers, ""), "\r\n"), body)
	Must(a.t, err)
	resp, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: method})
	Must(a.t, err)
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	Must(a.t, err)
	return reply{resp.StatusCode, resp.Header, data}
}

// verdict returns the status in an OCSP response, or else what went wrong.
func (r reply) verdict() string {
	if r.status != http.StatusOK || r.Get("Content-Type") != "application/ocsp-response" {
		return fmt.Sprint("HTTP ", r.status, " ", r.Get("Content-Type"))
	}
	resp, err := ocspcodec.ParseResponse(r.body)
	if err != nil {
		return fmt.Sprintf("%x", r.body)
	}
	return resp.Singles[0].Status.String()
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestOCSPInEveryForm(t *testing.T) {
	t.Parallel()
	a := NewAppliance(t).Start()
	// Whatever its alignment, this nonce puts "//", "+" and padding into the base64.
	der := a.ocspRequest(a.issue("cert.pem"), []byte("\xff\xff\xff\xff\xff\xfb\xef\xbe\x00\xfb\xef\xbe\x00\xfb\xef\xbe\x00"))
	text := base64.StdEncoding.EncodeToString(der)
	if !strings.Contains(text, "//") || !strings.Contains(text, "+") || !strings.HasSuffix(text, "=") {
		t.Fatal(text)
	}
	for _, target := range []string{
		"/ocsp/" + text, "/ocsp/" + url.QueryEscape(text), "/ocsp//" + text, "//ocsp///" + url.QueryEscape(text),
		"/ocsp/" + strings.ReplaceAll(text, "+", "%20"),
		"/ocsp/" + base64.RawStdEncoding.EncodeToString(der), "/ocsp/" + base64.URLEncoding.EncodeToString(der),
		"/ocsp/" + base64.RawURLEncoding.EncodeToString(der), a.PublicURL + "/ocsp/" + text,
	} {
		expect(t, target, a.raw("GET", target, nil).verdict(), "good")
	}
	for _, target := range []string{"/ocsp", "/ocsp/", "//ocsp"} {
		expect(t, "POST "+target, a.raw("POST", target, der).verdict(), "good")
	}
	for _, target := range []string{"/ocsp", "/ocsp/", "/ocsp/%zz", "/ocsp/../healthz", "/ocsp/" + text[:40]} {
		r := a.raw("GET", target, nil)
		expect(t, target, r.verdict()+" "+r.Get("Cache-Control"), fmt.Sprintf("%x no-store", ocspcodec.MalformedRequest))
	}
	expect(t, "garbage", a.raw("POST", "/ocsp", []byte("garbage")).verdict(), fmt.Sprintf("%x", ocspcodec.MalformedRequest))
	expect(t, "nonce's caching", a.raw("GET", "/ocsp/"+text, nil).Get("Cache-Control"), "no-store")
	expect(t, "PUT", a.raw("PUT", "/ocsp", der).status, http.StatusMethodNotAllowed)
	expect(t, "large body", a.raw("POST", "/ocsp", nil, "Content-Length: 1000000").status, http.StatusRequestEntityTooLarge)
	expect(t, "elsewhere", a.raw("GET", "/ocspx", nil).status, http.StatusNotFound)
	if strings.Contains(a.Daemon.Log(), "ERROR") {
		t.Errorf("clients' mistakes were logged:\n%s", a.Daemon.Log())
	}
}

func TestCachingHeaders(t *testing.T) {
	t.Parallel()
	a := NewAppliance(t).Start()
	cert := a.issue("cert.pem")
	ocsp, crl := "/ocsp/"+base64.StdEncoding.EncodeToString(a.ocspRequest(cert, nil)), strings.TrimPrefix(cert.CRLDistributionPoints[0], a.PublicURL)
	first := map[string]reply{}
	for target, mediaType := range map[string]string{ocsp: "application/ocsp-response", crl: "application/pkix-crl"} {
		r := a.raw("GET", target, nil)
		first[target] = r
		expect(t, "type", r.Get("Content-Type"), mediaType)
		expect(t, "Cache-Control", r.Get("Cache-Control"), "max-age=60, public, no-transform, must-revalidate")
		if expires, err := http.ParseTime(r.Get("Expires")); err != nil || time.Until(expires) < time.Hour {
			t.Errorf("Expires: %v, %v", expires, err)
		}
		head := a.raw("HEAD", target, nil)
		expect(t, "HEAD", head.Get("ETag")+head.Get("Content-Length"), fmt.Sprint(r.Get("ETag"), len(r.body)))
		expect(t, "If-None-Match", a.raw("GET", target, nil, `If-None-Match: "x", W/`+r.Get("ETag")).status, http.StatusNotModified)
		expect(t, "If-Modified-Since", a.raw("GET", target, nil, "If-Modified-Since: "+r.Get("Last-Modified")).status, http.StatusNotModified)
		expect(t, "both", a.raw("GET", target, nil, `If-None-Match: "x"`, "If-Modified-Since: "+r.Get("Last-Modified")).status, http.StatusOK)
	}

	// No conditional request hides a revocation, even one in the same second.
	a.Run("cert", "revoke", "cert.pem")
	revoked := a.raw("GET", ocsp, nil, "If-None-Match: "+first[ocsp].Get("ETag"))
	expect(t, "by tag", revoked.verdict(), "revoked")
	expect(t, "by date", a.raw("GET", ocsp, nil, "If-Modified-Since: "+revoked.Get("Last-Modified")).verdict(), "revoked")
	Eventually(t, func() error {
		if r := a.raw("GET", crl, nil, "If-Modified-Since: "+first[crl].Get("Last-Modified")); !bytes.Contains(r.body, cert.SerialNumber.Bytes()) {
			return fmt.Errorf("HTTP %d without the serial", r.status)
		}
		return nil
	})
	for target, want := range map[string]string{
		"/ca/root-1.cer": "200 application/pkix-cert", "/ca/root-1-issued.p7c": "200 application/pkcs7-mime; smime-type=certs-only",
		"/ca/root-10.cer": "404 text/plain; charset=utf-8", "/crl/../epassca.toml.crl": "404 text/plain; charset=utf-8",
	} {
		r := a.raw("GET", target, nil)
		expect(t, target, fmt.Sprint(r.status, " ", r.Get("Content-Type")), want)
	}
}
