package ratelimit

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Network is a range of addresses, such as a netip.Prefix.
type Network interface{ Contains(netip.Addr) bool }

// Proxies are the networks whose X-Forwarded-For is believed.
type Proxies []Network

// Trust returns the networks as Proxies.
func Trust[N Network](networks []N) (p Proxies) {
	for _, n := range networks {
		p = append(p, n)
	}
	return p
}

// Client returns the nearest address that is not one of our proxies. Each proxy appends its peer to X-Forwarded-For,
// so whatever stands further left may be the client's own invention.
func (p Proxies) Client(r *http.Request) netip.Addr {
	addr := parseAddress(r.RemoteAddr)
	if p.trusts(addr) {
		for _, hop := range slices.Backward(strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")) {
			next := parseAddress(strings.TrimSpace(hop))
			if !next.IsValid() {
				break
			}
			addr = next
			if !p.trusts(addr) {
				break
			}
		}
	}
	if addr.Is6() {
		// One subscriber has a whole /64.
		return netip.PrefixFrom(addr, 64).Masked().Addr()
	}
	return addr
}

func (p Proxies) trusts(addr netip.Addr) bool {
	return slices.ContainsFunc(p, func(n Network) bool { return n.Contains(addr) })
}

// parseAddress reads an address with or without a port, and returns the zero value for anything else.
func parseAddress(s string) netip.Addr {
	addr, err := netip.ParseAddr(s)
	if err != nil {
		withPort, _ := netip.ParseAddrPort(s)
		addr = withPort.Addr()
	}
	return addr.Unmap().WithZone("")
}
