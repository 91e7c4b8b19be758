// Package holder is the client of someone who has an epass. Keys are made and opened here: the CA gets neither the
// username, the password, the recovery code, the answers nor the private key.
//
// It is pure Go. A request whose response is lost is sent again, which the CA recognises.
package holder

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/serve/problem"
)

const (
	maxResponse    = 1 << 20
	attempts       = 5
	attemptTimeout = 20 * time.Second
)

// Config says which appliance to use.
type Config struct {
	// URL is the appliance's epass address: HTTPS, or HTTP on loopback.
	URL string
	// Roots are the CAs that an epass has to chain to.
	Roots *x509.CertPool
	// Transport defaults to one that trusts Roots, and nothing else, for TLS.
	Transport http.RoundTripper
}

// Client talks to one appliance. It is safe for concurrent use.
type Client struct {
	url     string
	roots   *x509.CertPool
	http    *http.Client
	stretch holderapi.Stretcher
	// pause is the wait before the second attempt. It doubles from there.
	pause time.Duration
}

// New returns a client. It does not connect.
func New(c Config) (*Client, error) {
	url, err := holderapi.ParseOrigin(c.URL)
	if err != nil {
		return nil, public(err)
	}
	if c.Roots == nil {
		return nil, errors.New("holder: Config.Roots is required")
	}
	if c.Transport == nil {
		c.Transport = &http.Transport{
			Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: c.Roots},
			ForceAttemptHTTP2: true, IdleConnTimeout: 30 * time.Second,
		}
	}
	return &Client{
		url: url, roots: c.Roots, stretch: holderapi.PBKDF2, pause: 200 * time.Millisecond,
		// A redirect would take a proof to another host.
		http: &http.Client{Transport: c.Transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }},
	}, nil
}

// call is one request of the API.
type call struct {
	path string
	// request is nil for a GET, and result for a 204.
	request, result any
	// key signs the request, if it is set.
	key *ecdsa.PrivateKey
	// current signs it too, if it is set, as the account's present key.
	current *opened
	// changes is set if the request changes the account.
	changes bool
}

func (call call) encode() (body []byte, header http.Header, err error) {
	header = http.Header{"Content-Type": {"application/json"}, holderapi.ProtocolHeader: {holderapi.Protocol}}
	if call.request != nil {
		body, err = json.Marshal(call.request)
	}
	var signature string
	if err == nil && call.key != nil {
		signature, err = holderapi.SignRequest(call.key, call.path, body)
		header.Set(holderapi.SignatureHeader, signature)
	}
	if err == nil && call.current != nil {
		signature, err = holderapi.SignChange(call.current.key, call.current.sent.State, call.path, body)
		header.Set(holderapi.CurrentSignatureHeader, signature)
	}
	return body, header, err
}

// do sends the same bytes until it has an answer.
func (c *Client) do(ctx context.Context, call call) (err error) {
	body, header, err := call.encode()
	if err != nil {
		return err
	}
	unknown := false
	for attempt := 1; ; attempt++ {
		var outcome outcome
		if outcome, err = c.attempt(ctx, call, body, header); err == nil {
			return nil
		}
		// Not even a refusal settles what an earlier attempt did: the account may have moved on since.
		unknown = unknown || outcome == lost
		if outcome == final || attempt == attempts || !sleep(ctx, c.pause<<(attempt-1)) {
			break
		}
	}
	if unknown && call.changes {
		return fmt.Errorf("%w; %w", err, ErrOutcomeUnknown)
	}
	return err
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// outcome classifies a failed attempt.
type outcome int

const (
	final   outcome = iota // it did nothing, and another would do no better
	notDone                // it did nothing
	lost                   // it may have been carried out
)

func (c *Client) attempt(ctx context.Context, call call, body []byte, header http.Header) (outcome, error) {
	if err := ctx.Err(); err != nil {
		return final, err
	}
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
	}
	req, err := http.NewRequestWithContext(ctx, method, c.url+call.path, bytes.NewReader(body))
	if err != nil {
		return final, err
	}
	req.Header = header.Clone()
	resp, err := c.http.Do(req)
	if err != nil {
		return classify(err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusNoContent {
		return refusal(resp)
	}
	data, err := io.ReadAll(io.LimitReader(resp.Body, maxResponse))
	if err != nil {
		return lost, err
	}
	if (call.result == nil) != (resp.StatusCode == http.StatusNoContent) || (call.result != nil && json.Unmarshal(data, call.result) != nil) {
		return lost, badResponse("the answer from " + c.url + " is not that of an epass service")
	}
	return final, nil
}

func classify(err error) (outcome, error) {
	if untrusted, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return final, &Error{Code: "untrusted-server", Message: "the server is not trusted: " + untrusted.Err.Error(),
			Hint: "check the URL, and that the CA certificate is this service's"}
	}
	if errors.Is(err, http.ErrSchemeMismatch) {
		return final, err
	}
	if op, ok := errors.AsType[*net.OpError](err); ok && (op.Op == "dial" || op.Op == "proxyconnect") {
		return notDone, err
	}
	return lost, err
}

func refusal(resp *http.Response) (outcome, error) {
	f := problem.Read(resp)
	err := &Error{Code: f.Code, Message: f.Message, Hint: f.Hint}
	if seconds, parseErr := strconv.ParseUint(resp.Header.Get("Retry-After"), 10, 31); parseErr == nil {
		err.RetryAfter = time.Duration(seconds) * time.Second
	}
	switch {
	case resp.StatusCode >= http.StatusInternalServerError:
		return lost, err
	case f.Code == "rate-limited", f.Code == "changed-meanwhile":
		return notDone, err
	}
	return final, err
}
