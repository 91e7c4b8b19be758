package config

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/epassca/epassca/internal/base/period"
	"github.com/epassca/epassca/internal/base/tomlfile"
)

// Admin is the [admin] table.
type Admin struct {
	// Listen is the address of the mutual-TLS listener, or "" for none. Hosts are the names in its certificate.
	Listen             string        `toml:"listen"`
	Hosts              []string      `toml:"hosts"`
	SocketRoles        []string      `toml:"socket_roles"`
	ApprovalLifetime   period.Period `toml:"approval_lifetime"`
	CheckpointInterval period.Period `toml:"checkpoint_interval"`
}

func defaultAdmin() Admin {
	return Admin{
		SocketRoles:      []string{"administrator", "officer", "auditor"},
		ApprovalLifetime: period.Fixed(day), CheckpointInterval: period.Fixed(10 * time.Second),
	}
}

func (a Admin) check() error {
	var listenErr error
	if a.Listen != "" {
		listenErr = CheckListen(a.Listen)
	}
	badHost := func(host string) bool {
		_, err := netip.ParseAddr(host)
		return err != nil && !hostName.MatchString(host)
	}
	badRole := func(role string) bool { return !slices.Contains(defaultAdmin().SocketRoles, role) }
	return cmp.Or(
		tomlfile.Key("admin.listen", listenErr),
		tomlfile.Rule("admin.hosts", len(a.Hosts) <= 32 && !slices.ContainsFunc(a.Hosts, badHost), "must be up to 32 lower-case host names or IP addresses"),
		tomlfile.Rule("admin.socket_roles", !slices.ContainsFunc(a.SocketRoles, badRole), `may hold "administrator", "officer" and "auditor"`),
		atLeast("admin.approval_lifetime", a.ApprovalLifetime, time.Minute),
		tomlfile.Rule("admin.approval_lifetime", a.ApprovalLifetime.Duration() <= 30*day, "must be at most 30d"),
		atLeast("admin.checkpoint_interval", a.CheckpointInterval, time.Second),
		tomlfile.Rule("admin.checkpoint_interval", a.CheckpointInterval.Duration() <= time.Hour, "must be at most 1h"),
	)
}

const adminTemplate = `[admin]
# Where operators connect with their certificates, such as ":8444". Without it there is only the local socket.
# listen = ""
# The names under which they reach it. Without any: the host of epass.url, and loopback.
# hosts = []
# What the daemon's own user, and root, may do through the socket. They can never approve.
# socket_roles = ["administrator", "officer", "auditor"]
# How long a request that needs a quorum has to be approved and used.
# approval_lifetime = "1d"
# How often new entries of the audit log are signed.
# checkpoint_interval = "10s"
`
