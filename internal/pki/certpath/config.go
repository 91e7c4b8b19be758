package certpath

import (
	"cmp"
	"crypto/x509"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/epassca/epassca/internal/base/fault"
)

// Revocation says where status is fetched from. Status that the caller gives is used unless it is NoRevocation.
type Revocation int

// The ways to check revocation.
const (
	// OCSPThenCRL asks the responder, and falls back on CRLs.
	OCSPThenCRL Revocation = iota
	// CRLOnly never tells the CA which certificate is being checked.
	CRLOnly
	// NoRevocation checks no status.
	NoRevocation
)

// Config describes a Validator. Only Anchors is needed. Certificates are DER, and must not be changed afterwards.
type Config struct {
	Anchors [][]byte
	// Intermediates may appear on any path. One that cannot be parsed is left out.
	Intermediates [][]byte

	// Policies are the acceptable policies in the anchor's domain; none means any. As RFC 5280 has it, a path that
	// supports none of them is still valid unless RequireExplicitPolicy, or a CA on it, says otherwise.
	Policies              []x509.OID
	RequireExplicitPolicy bool
	InhibitPolicyMapping  bool
	InhibitAnyPolicy      bool
	// AllowLegacy accepts signatures with SHA-1, or by RSA keys of 1024 to 2047 bits.
	AllowLegacy bool

	Revocation Revocation
	// OCSPNonce demands a fresh answer to every OCSP request, so that an old one cannot be replayed.
	OCSPNonce bool
	// Offline forbids all fetching.
	Offline bool
	// AllowedHosts, as "host" or "host:port", may be asked for the issuer of a certificate that does not yet chain to
	// an anchor, and may be redirected to.
	AllowedHosts []string
	// MaxCacheAge is the longest that fetched status or a bundle is reused, and so bounds how long a published
	// revocation goes unseen. Zero means a minute. If it is negative nothing is reused.
	MaxCacheAge time.Duration
	// CacheBytes bounds the downloads that are kept. Zero means 64 MiB.
	CacheBytes int64
	// FetchTimeout bounds one download, and three times it bounds those of one validation. Zero means 10 seconds.
	FetchTimeout time.Duration
	// HTTPClient lends its transport and timeout. Its cookies and its rule on redirects are not used.
	HTTPClient *http.Client
	// Now is the clock. Nil means time.Now.
	Now func() time.Time
}

// Validator validates certificates against fixed anchors. It is safe for concurrent use.
type Validator struct {
	anchors    []*Certificate
	pool       pool
	policy     policyInputs
	revocation Revocation

	legacy, nonces, offline   bool
	allowedHosts              map[string]bool
	maxCacheAge, fetchTimeout time.Duration
	client                    *http.Client
	now                       func() time.Time

	signatures *cache[error]
	downloads  *cache[fetched]
	flights    singleflight.Group
}

const maxCacheEntries = 8192

// New checks a configuration and returns its Validator.
func New(c Config) (*Validator, error) {
	v := &Validator{
		policy:     policyInputs{nil, c.RequireExplicitPolicy, c.InhibitPolicyMapping, c.InhibitAnyPolicy},
		revocation: c.Revocation, legacy: c.AllowLegacy, nonces: c.OCSPNonce, offline: c.Offline, now: c.Now,
		allowedHosts: map[string]bool{},
		maxCacheAge:  cmp.Or(c.MaxCacheAge, time.Minute),
		fetchTimeout: cmp.Or(c.FetchTimeout, 10*time.Second),
		signatures:   newCache[error](maxCacheEntries, 0),
		downloads:    newCache[fetched](maxCacheEntries, cmp.Or(c.CacheBytes, 64<<20)),
	}
	switch {
	case len(c.Anchors) == 0:
		return nil, badConfig("at least one trust anchor is needed")
	case len(c.Anchors) > maxInputs || len(c.Intermediates) > maxInputs:
		return nil, badConfig("there are more than %d anchors or intermediate certificates", maxInputs)
	case c.Revocation < OCSPThenCRL || c.Revocation > NoRevocation:
		return nil, badConfig("%d is not a way to check revocation", c.Revocation)
	case c.FetchTimeout < 0 || c.CacheBytes < 0:
		return nil, badConfig("the fetch timeout and the cache's size cannot be negative")
	}
	for i, der := range c.Anchors {
		anchor, err := parseCertificate(der)
		if err != nil {
			return nil, badConfig("trust anchor %d cannot be read: %v", i+1, err)
		}
		v.anchors = append(v.anchors, anchor)
	}
	v.pool.addDER(c.Intermediates)
	wanted := policySet{}
	for _, oid := range c.Policies {
		octets, err := oid.MarshalBinary()
		if err != nil || len(octets) == 0 {
			return nil, badConfig("a policy is not an object identifier")
		}
		wanted[string(octets)] = true
	}
	if len(wanted) > 0 && !wanted[anyPolicy] {
		v.policy.wanted = wanted
	}
	for _, entry := range c.AllowedHosts {
		host, ok := normalHost(entry)
		if !ok {
			return nil, badConfig("the allowed host %q is not a host or a host:port", entry)
		}
		v.allowedHosts[host] = true
	}
	if v.now == nil {
		v.now = time.Now
	}
	v.client = &http.Client{Transport: defaultTransport(), CheckRedirect: v.checkRedirect}
	if c.HTTPClient != nil {
		v.client.Transport, v.client.Timeout = c.HTTPClient.Transport, c.HTTPClient.Timeout
	}
	return v, nil
}

// normalHost returns an entry of AllowedHosts as allows looks it up.
func normalHost(entry string) (string, bool) {
	entry = strings.ToLower(entry)
	host, port, err := net.SplitHostPort(entry)
	if err != nil {
		entry = strings.Trim(entry, "[]")
		host = entry
	} else if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", false
	}
	_, err = netip.ParseAddr(host)
	return entry, err == nil || isHostName(host)
}

func badConfig(format string, args ...any) error {
	return fault.New(fault.Invalid, "invalid-trust-settings", format, args...)
}

// IsHost reports whether entry can be one of Config.AllowedHosts.
func IsHost(entry string) bool {
	_, ok := normalHost(entry)
	return ok
}
