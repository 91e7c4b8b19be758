package config

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/epassca/epassca/internal/base/period"
	"github.com/epassca/epassca/internal/base/tomlfile"
)

// Epass configures the listener for holders and programs.
type Epass struct {
	URL            URL    `toml:"url"`
	Listen         string `toml:"listen"`
	TLSCertificate string `toml:"tls_certificate"`
	TLSKey         string `toml:"tls_key"`

	RenewAfterPercent int  `toml:"renew_after_percent"`
	RenewalsPerDay    int  `toml:"renewals_per_day"`
	RecoveryByCode    bool `toml:"recovery_by_code"`
	RecoveryByAnswers bool `toml:"recovery_by_answers"`

	LoginTries      int           `toml:"login_tries"`
	LoginLockout    period.Period `toml:"login_lockout"`
	RecoveryTries   int           `toml:"recovery_tries"`
	RecoveryLockout period.Period `toml:"recovery_lockout"`
	MaxWrongAnswers int           `toml:"max_wrong_answers"`

	RateLimit      int       `toml:"rate_limit"`
	RateBurst      int       `toml:"rate_burst"`
	TrustedProxies []Network `toml:"trusted_proxies"`
}

// Network is an IP address, or a range of them in CIDR notation.
type Network struct{ prefix netip.Prefix }

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Network) UnmarshalText(text []byte) (err error) {
	if addr, err := netip.ParseAddr(string(text)); err == nil {
		n.prefix = netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen())
		return nil
	}
	if n.prefix, err = netip.ParsePrefix(string(text)); err != nil {
		return fmt.Errorf(`%.60q is not an IP address or a range such as "10.0.0.0/24"`, text)
	}
	return nil
}

// Contains reports whether addr is in the network.
func (n Network) Contains(addr netip.Addr) bool { return n.prefix.Contains(addr) }

func defaultEpass() Epass {
	return Epass{
		RenewAfterPercent: 50, RenewalsPerDay: 10, RecoveryByCode: true, RecoveryByAnswers: true,
		LoginTries: 5, LoginLockout: period.Fixed(time.Minute),
		RecoveryTries: 3, RecoveryLockout: period.Fixed(15 * time.Minute), MaxWrongAnswers: 10,
		RateLimit: 50, RateBurst: 2000,
	}
}

func between(key string, n, least, most int) error {
	return tomlfile.Rule(key, n >= least && n <= most, "must be from %d to %d", least, most)
}

func (e Epass) check() error {
	return cmp.Or(
		tomlfile.Rule("epass.url", e.URL.Host != "", "is required"),
		tomlfile.Key("epass.listen", CheckListen(e.Listen)),
		e.CheckPlain(e.Listen),
		tomlfile.Rule("epass.tls_key", (e.TLSCertificate == "") == (e.TLSKey == ""), "goes together with epass.tls_certificate"),
		tomlfile.Rule("epass.tls_certificate", e.TLSCertificate == "" || e.URL.Scheme == "https", "needs an https:// epass.url"),
		between("epass.renew_after_percent", e.RenewAfterPercent, 0, 99),
		between("epass.renewals_per_day", e.RenewalsPerDay, 1, 1_000_000),
		tomlfile.Rule("epass.recovery_by_code", e.RecoveryByCode || e.RecoveryByAnswers,
			"cannot be false together with epass.recovery_by_answers: holders could neither recover nor revoke"),
		between("epass.login_tries", e.LoginTries, 1, 100),
		tomlfile.Rule("epass.login_lockout", e.LoginLockout.Duration() <= day, "must be at most 1d"),
		between("epass.recovery_tries", e.RecoveryTries, 1, 100),
		tomlfile.Rule("epass.recovery_lockout", e.RecoveryLockout.Duration() <= day, "must be at most 1d"),
		between("epass.max_wrong_answers", e.MaxWrongAnswers, 1, 100),
		between("epass.rate_limit", e.RateLimit, 0, 1_000_000),
		between("epass.rate_burst", e.RateBurst, 1, 1_000_000),
	)
}

// CheckPlain refuses plain HTTP anywhere but on loopback.
func (e Epass) CheckPlain(listen string) error {
	host, _, _ := net.SplitHostPort(listen)
	return tomlfile.Rule("epass.url", e.URL.Scheme == "https" || (IsLoopback(host) && IsLoopback(e.URL.Hostname())),
		"may be http:// only while it and the listening address are loopback")
}

// epassTemplate follows url and listen in the [epass] table that init writes.
const epassTemplate = `# The CA issues and renews this listener's certificate itself, unless you supply one (PEM, chain included).
# tls_certificate = "tls.crt"
# tls_key = "tls.key"
# A login renews an epass once this much of its lifetime has passed.
# renew_after_percent = 50
# Each renewal adds an entry to a CRL. An account that has had this many in a day can still sign in.
# renewals_per_day = 10
# The two ways to recover or revoke without the password. NIST SP 800-63B-4 no longer accepts questions.
# recovery_by_code = true
# recovery_by_answers = true
# Each round of this many wrong tries locks the account: first for this long, then four times as long, up to 1d.
# login_tries = 5
# login_lockout = "1m"
# recovery_tries = 3
# recovery_lockout = "15m"
# After this many wrong guesses in all, the questions are closed. The recovery code is never locked.
# max_wrong_answers = 10
# Requests a second from one client address, and how many it may save up. It may have 64 under way.
# A rate_limit of 0 lifts both limits.
# rate_limit = 50
# rate_burst = 2000
# X-Forwarded-For is believed only from these addresses.
# trusted_proxies = ["10.0.0.0/24"]
`
