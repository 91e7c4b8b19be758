package programs

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/pki/certpath"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/protocol/programmsg"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/browser"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/program"
	"github.com/epassca/epassca/program/boltstore"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func TestProgramCannotTakeAnAccountWithARecoveryTicket(t *testing.T) {
	w := newWorld(t)
	a := w.register(w.Ticket())
	ticket := w.RecoveryTicket(a.MBUN)
	for method, refusal := range map[string]string{holderapi.ByCode: "wrong-recovery-code", holderapi.ByAnswers: "wrong-answers"} {
		response, err := w.from("192.0.2.2").RoundTrip(a.secrets.WrongRecover(method, ticket).HTTP(w.Config.Epass.URL.String()))
		e2e.Must(t, err)
		contains(t, string(must(io.ReadAll(response.Body))), refusal)
		e2e.Must(t, response.Body.Close())
	}
	equal(t, "with the code", w.recover(a, ticket).MBUN, a.MBUN)
}

// It searches all that a browser sends to a program, and all that the program can decrypt.
func TestProgramCannotSeeAPasswordOrAKey(t *testing.T) {
	a := browser.NewAppliance(t)
	a.Start()
	origin, c := addProgram(t, a.Appliance, "moves"), siteConfig(new(site))
	records := must(boltstore.Open(a.Path("moves.db")))
	defer records.Close()
	c.Keys, c.Trust.Roots, c.Store = must(program.LoadKeys(a.Path("moves"))), must(program.ReadCertificates(rootOf(a.Appliance))), records
	ap := must(program.New(t.Context(), c))
	var seen lockedBuffer
	server := &httptest.Server{Listener: must(net.Listen("tcp", strings.TrimPrefix(origin, "http://"))), Config: &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			must(io.WriteString(&seen, must(url.QueryUnescape(string(must(httputil.DumpRequest(r, true)))))))
			approval, _ := programmsg.Open(r.PostFormValue("result"), c.Keys.Decrypter) // most requests have none
			for part := range strings.SplitSeq(approval, ".") {
				must(seen.Write(must(base64.RawURLEncoding.DecodeString(part))))
			}
			application(ap).ServeHTTP(w, r)
		}),
	}}
	server.Start()
	defer server.Close()

	b := browser.Open(t)
	b.Go(origin + "/epass/code")
	b.Fill("code", must(ap.Invite(t.Context(), "pid-1", "counter 1")))
	b.Click("main form button")
	code := b.Register(username, password, nil)
	b.Approve()
	b.Wait(`() => document.body.innerText.trim() === "pid-1"`)

	e := must(clientOf(a.Appliance).Login(t.Context(), username, password))
	key := must(e.Key.(*ecdsa.PrivateKey).Bytes())
	contains(t, seen.String(), base64.StdEncoding.EncodeToString(e.Certificate.Raw))
	lacks(t, "what the program saw", seen.String(), username, password, code, string(key), base64.RawURLEncoding.EncodeToString(key), base64.StdEncoding.EncodeToString(key))
}

// A hardware token enforces these attributes. SoftHSM's files can be copied all the same.
func TestDaemonCannotExportAKeyThroughPKCS11(t *testing.T) {
	token := softhsmtest.NewToken(t)
	newWorld(t, func(o *ca.Options) { o.Token = softhsmtest.OpenConfig(t, token) })
	listing := softhsmtest.Tool(t, token, "--list-objects", "--type", "privkey")
	contains(t, listing, "root-1", "issuing-1", "ocsp", "repository")
	equal(t, "keys that never leave", strings.Count(listing, "sensitive, always sensitive, never extractable"), strings.Count(listing, "Private Key Object"))
}

// The daemon goes back to an earlier state, and signs another history from there.
func TestDaemonCannotContradictASavedCheckpoint(t *testing.T) {
	a := e2e.NewAppliance(t)
	a.MustTool("cp", "-a", "ca", "earlier")
	a.Start()
	addProgram(t, a, "hidden")
	a.Run("audit", "checkpoint", "--out", "saved")
	a.Stop()
	e2e.Must(t, os.RemoveAll(a.Dir))
	e2e.Must(t, os.Rename(a.Path("earlier"), a.Dir))
	a.Start()
	addProgram(t, a, "other")
	addProgram(t, a, "another")
	a.Run("audit", "export", "--out", "log")
	verify := []string{"audit", "verify", "--export", "log", "--anchor", filepath.Join(a.Dir, "root.pem")}
	a.Run(verify...)
	r := a.Try(append(verify, "--since", "saved")...)
	equal(t, "the status", r.Status, 1)
	contains(t, r.Output(), "rewritten")
}

func TestDaemonCannotCertifyACAUnderAnOfflineRoot(t *testing.T) {
	token := softhsmtest.NewToken(t)
	f := catest.New(t, func(o *ca.Options) { o.Token, o.RootToken = softhsmtest.OpenConfig(t, token), softhsmtest.Open(t) })
	f.Reopen(t)
	lacks(t, "the daemon's token", strings.ReplaceAll(softhsmtest.Tool(t, token, "--list-objects", "--type", "privkey"), "ocsp-root-1", ""), "root-1")

	// The issuing key signs whatever it is given, but no path leads through a CA below it.
	issuing, key := f.CA.Issuer("issuing-1"), must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	sub, leaf := *issuing.Certificate, f.Issue(t)
	sub.RawSubject, sub.Subject.CommonName, sub.SubjectKeyId, sub.PublicKey = nil, "Issuing CA 2", []byte{2}, key.Public()
	minted := must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, &sub, issuing.Certificate, key.Public(), issuing.Key))))
	v := must(certpath.New(certpath.Config{Anchors: [][]byte{f.CA.Anchors()[0].Raw}, Revocation: certpath.NoRevocation, Offline: true}))
	_, err := v.Validate(t.Context(), certpath.Request{
		Certificate: must(x509.CreateCertificate(rand.Reader, leaf, minted, leaf.PublicKey, key)), Intermediates: [][]byte{minted.Raw, issuing.Certificate.Raw},
	})
	if refusal, ok := errors.AsType[*certpath.Error](err); !ok || refusal.Rule != "path-length" {
		t.Errorf("got %v", err)
	}
}

// The daemon holds the root's delegated responder, and so can go on saying good by OCSP.
func TestDaemonCannotOutweighTheRootsCRL(t *testing.T) {
	w := newWorld(t)
	issuing := w.CA.Issuer("issuing-1").Certificate
	config := certpath.Config{Anchors: [][]byte{w.CA.Anchors()[0].Raw}, HTTPClient: &http.Client{Transport: w.from("192.0.2.2")}, MaxCacheAge: -1}
	good := must(must(certpath.New(config)).Validate(t.Context(), certpath.Request{Certificate: issuing.Raw})).Proof.OCSPResponses
	equal(t, "answers that say good", len(good), 1)
	_, _, err := w.CA.SetStatus(t.Context(), store.SerialOf(issuing.SerialNumber), ca.CACompromise)
	e2e.Must(t, err)
	e2e.Must(t, w.crls.Publish(t.Context(), "root-1-arl"))
	response, err := config.HTTPClient.Get(issuing.CRLDistributionPoints[0])
	e2e.Must(t, err)
	defer response.Body.Close()
	_, err = must(certpath.New(config)).Validate(t.Context(), certpath.Request{
		Certificate: issuing.Raw, OCSPResponses: good, CRLs: [][]byte{must(io.ReadAll(response.Body))}, Offline: true,
	})
	is(t, err, certpath.ErrRevoked)
}

// wire stands between a client and the CA's status, and may change each answer.
type wire struct {
	http.RoundTripper
	change func(path string, body []byte) []byte
}

func (w *wire) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := w.RoundTripper.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body := w.change(r.URL.Path, must(io.ReadAll(response.Body)))
	return &http.Response{StatusCode: response.StatusCode, Body: io.NopCloser(bytes.NewReader(body))}, nil
}

// replaying has an epass accepted and then revokes it. From then on the wire repeats the answers from before.
func replaying(t *testing.T, config certpath.Config) (w *world, network *wire, validate func() error) {
	w = newWorld(t)
	a, recorded, at := w.register(w.Ticket()), [][]byte{}, 0
	network = &wire{w.from("192.0.2.2"), func(_ string, body []byte) []byte {
		recorded = append(recorded, body)
		return body
	}}
	config.Anchors, config.HTTPClient, config.Now, config.MaxCacheAge = [][]byte{w.CA.Anchors()[0].Raw}, &http.Client{Transport: network}, w.CA.Now, -1
	validate = func() error {
		at = 0
		_, err := must(certpath.New(config)).Validate(t.Context(), certpath.Request{Certificate: a.Certificate.Raw, Intermediates: [][]byte{a.Chain[0].Raw}})
		return err
	}
	e2e.Must(t, validate())
	w.setStatus(a, "keyCompromise")
	network.change = func(string, []byte) []byte {
		at++
		return recorded[(at-1)%len(recorded)]
	}
	return w, network, validate
}

func TestNetworkCannotForgeStatus(t *testing.T) {
	for _, source := range []certpath.Revocation{certpath.OCSPThenCRL, certpath.CRLOnly} {
		_, network, validate := replaying(t, certpath.Config{Revocation: source})
		e2e.Must(t, validate())
		// It moves the dates of the old answers, by one digit of their seconds.
		replay := network.change
		network.change = func(path string, body []byte) []byte {
			body = bytes.Clone(replay(path, body))
			body[regexp.MustCompile(`\d{12}Z`).FindIndex(body)[1]-2] ^= 1
			return body
		}
		is(t, validate(), certpath.ErrStatusUnavailable)
	}
}

func TestNetworkCannotReplayStatusPastItsNextUpdate(t *testing.T) {
	for source, life := range map[certpath.Revocation]time.Duration{certpath.OCSPThenCRL: 4 * time.Hour, certpath.CRLOnly: 72 * time.Hour} {
		w, _, validate := replaying(t, certpath.Config{Revocation: source})
		w.Advance(life - 10*time.Minute)
		e2e.Must(t, validate())
		w.Advance(20 * time.Minute)
		is(t, validate(), certpath.ErrStatusUnavailable)
	}
}

func TestNetworkCannotReplayAnOCSPAnswerToANonce(t *testing.T) {
	_, _, validate := replaying(t, certpath.Config{OCSPNonce: true})
	is(t, validate(), certpath.ErrStatusUnavailable)
}
