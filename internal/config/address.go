package config

import (
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

// URL is the base address of a listener: a scheme, a host and perhaps a port.
type URL struct{ Scheme, Host string }

var hostName = regexp.MustCompile(`^[a-z0-9]([a-z0-9-]{0,62})(\.[a-z0-9][a-z0-9-]{0,62})*$`)

// ParseURL reads a base address. It drops a default port, as browsers do in an origin.
func ParseURL(s string) (URL, error) {
	u, err := url.Parse(strings.TrimSpace(s))
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" || len(s) > 200 {
		return URL{}, fmt.Errorf("%.80q is not an http:// or https:// URL of up to 200 characters", s)
	}
	if u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || u.Fragment != "" {
		return URL{}, fmt.Errorf("the URL of %.80q must have a host and a port only", u.Host)
	}
	host := strings.ToLower(u.Hostname())
	if _, err := netip.ParseAddr(host); err != nil && !hostName.MatchString(host) {
		return URL{}, fmt.Errorf("%.80q is not a host name; write an international name in its xn-- form", host)
	}
	if port, err := strconv.ParseUint(u.Port(), 10, 16); u.Port() != "" && (err != nil || port == 0) {
		return URL{}, fmt.Errorf("the port in %.80q must be from 1 to 65535", s)
	}
	return URL{u.Scheme, strings.TrimSuffix(strings.ToLower(u.Host), ":"+defaultPorts[u.Scheme])}, nil
}

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// UnmarshalText implements encoding.TextUnmarshaler.
func (u *URL) UnmarshalText(text []byte) (err error) {
	*u, err = ParseURL(string(text))
	return err
}

// String returns the URL with no trailing slash.
func (u URL) String() string { return u.Scheme + "://" + u.Host }

// Hostname returns the host without its port.
func (u URL) Hostname() string { return (&url.URL{Host: u.Host}).Hostname() }

// Port returns the port, or the scheme's default.
func (u URL) Port() string {
	if port := (&url.URL{Host: u.Host}).Port(); port != "" {
		return port
	}
	return defaultPorts[u.Scheme]
}

// CheckListen refuses what is not a host and a port.
func CheckListen(address string) error {
	_, port, err := net.SplitHostPort(address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return fmt.Errorf(`%.80q is not an address such as "127.0.0.1:8080" or ":8080"`, address)
	}
	return nil
}

// IsLoopback reports whether host names this machine alone.
func IsLoopback(host string) bool {
	addr, err := netip.ParseAddr(host)
	return host == "localhost" || strings.HasSuffix(host, ".localhost") || (err == nil && addr.IsLoopback())
}
