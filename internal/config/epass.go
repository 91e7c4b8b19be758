package config

import "net"

// Epass configures the listener for holders and programs.
type Epass struct {
	URL            URL    `toml:"url"`
	Listen         string `toml:"listen"`
	TLSCertificate string `toml:"tls_certificate"`
	TLSKey         string `toml:"tls_key"`
}

func defaultEpass() Epass { return Epass{} }

func (e Epass) check() error {
	return First(
		Rule("epass.url", e.URL.Host != "", "is required"),
		Key("epass.listen", CheckListen(e.Listen)),
		e.CheckPlain(e.Listen),
		Rule("epass.tls_key", (e.TLSCertificate == "") == (e.TLSKey == ""), "goes together with epass.tls_certificate"),
		Rule("epass.tls_certificate", e.TLSCertificate == "" || e.URL.Scheme == "https", "needs an https:// epass.url"),
	)
}

// CheckPlain refuses plain HTTP anywhere but on loopback.
func (e Epass) CheckPlain(listen string) error {
	host, _, _ := net.SplitHostPort(listen)
	return Rule("epass.url", e.URL.Scheme == "https" || (IsLoopback(host) && IsLoopback(e.URL.Hostname())),
		"may be http:// only while it and the listening address are loopback")
}

// epassTemplate follows url and listen in the [epass] table that init writes.
const epassTemplate = `# The CA issues and renews this listener's certificate itself, unless you supply one (PEM, chain included).
# tls_certificate = "tls.crt"
# tls_key = "tls.key"
`
