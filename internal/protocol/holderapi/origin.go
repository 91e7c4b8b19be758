package holderapi

import (
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/net/idna"

	"github.com/epassca/epassca/internal/base/fault"
)

// ParseOrigin returns an origin as browsers write it (RFC 6454, section 6.2), so that it can be compared as text.
// It has to be HTTPS, or on loopback.
func ParseOrigin(s string) (string, error) {
	bad := func(why string) (string, error) {
		return "", fault.New(fault.Invalid, "bad-url", "the URL %s", why).WithHint("write it like https://service.example")
	}
	u, err := url.Parse(strings.TrimSpace(s))
	if err != nil || (u.Scheme != "https" && u.Scheme != "http") || u.Hostname() == "" {
		return bad("must be https:// and a host")
	}
	if u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != "" {
		return bad("must have no user, path, query or fragment")
	}
	var host string
	ip, err := netip.ParseAddr(u.Hostname())
	switch {
	case err != nil:
		host, err = idna.New(idna.MapForLookup(), idna.BidiRule(), idna.VerifyDNSLength(true)).ToASCII(u.Hostname())
	case ip.Is4():
		host = ip.String()
	default:
		host = "[" + ip.String() + "]"
	}
	if err != nil || ip.Zone() != "" || ip.Is4In6() {
		return bad("has no valid host name")
	}
	if u.Scheme == "http" && !ip.IsLoopback() && host != "localhost" && !strings.HasSuffix(host, ".localhost") {
		return bad("may be http:// only on loopback")
	}
	if u.Port() != "" {
		port, err := strconv.ParseUint(u.Port(), 10, 16)
		if err != nil || port == 0 {
			return bad("has no valid port")
		}
		if port != map[string]uint64{"https": 443, "http": 80}[u.Scheme] {
			host += ":" + strconv.FormatUint(port, 10)
		}
	}
	return u.Scheme + "://" + host, nil
}
