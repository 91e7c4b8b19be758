package config

import (
	"strings"
	"testing"
)

func TestOwnHostInAnySpelling(t *testing.T) {
	c := &Config{}
	c.Epass.URL, c.Public.URL = URL{"https", "epass.example.org:8443"}, URL{"http", "192.0.2.7"}
	c.Admin.Hosts = []string{"xn--bcher-kva.example.net", "2001:db8::1"}
	check := func(want bool, names string) {
		t.Helper()
		for name := range strings.FieldsSeq(names) {
			if c.IsOwnHost(name) != want {
				t.Errorf("%s: want %t", name, want)
			}
		}
	}
	check(true, `epass.example.org EPASS.Example.ORG. *.example.org *.EXAMPLE.org. ep*.example.org ｅpass。example.org bücher.example.net
		192.0.2.7 192.0.2.7. ::ffff:192.0.2.7 ::FFFF:C000:207 192.0.519 0300.0.2.07 0xC0000207 3221225991 2001:DB8:0::0001 [2001:db8::1] 2001:db8::1%eth0`)
	check(false, `www.example.org example.org *.org *.epass.example.org epass.example.org.test 192.0.2.70 1.2.3.4.5.6 localhost a[b`)
	c.Admin.Listen, c.Admin.Hosts = ":8444", nil
	check(true, "localhost 127.1 0:0::1")
	c.Admin.Listen, c.Epass.URL.Host = "", "127.0.0.1"
	check(true, "localhost")
}
