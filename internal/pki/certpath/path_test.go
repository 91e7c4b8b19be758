package certpath

import (
	"bytes"
	"crypto/x509"
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/der"
)

var unchecked = Config{Revocation: NoRevocation}

func TestBasicRules(t *testing.T) {
	root := newRoot()
	check := checker(t, root, unchecked)
	under := func(want string, options ...any) {
		t.Helper()
		ca := root.ca("/CN=CA", options...)
		check(want, ca.issue("/CN=EE"), ca)
	}
	under("valid", period{time.Date(1950, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(2050, 1, 1, 0, 0, 0, 0, time.UTC)})
	under("valid", period{epoch, epoch})
	under("expired", lapsed)
	under("not valid until", future)
	under("valid", uniqueIDs{})
	under("valid", ext{policy(99), seq(), false})
	under("[critical-extension]", unknownCritical)
	under("[basic-constraints]", ext{id: oidBasicConstraints})
	under("[basic-constraints]", ext{oidBasicConstraints, seq(), false})
	under("[key-usage]", crlSignOnly)
	under("valid", certSignOnly)
	under("left out because its extension 2.5.29.32 is malformed", is(oidPolicies))

	ca := root.ca("/C=US/CN=Good CA")
	respelt := *ca
	respelt.name = named("/C=US/CN=#0c0a2020474f4f4420206361") // "  GOOD  ca" as a UTF8String
	check("valid", respelt.issue("/CN=EE"), ca)

	ee := ca.issue("/CN=EE")
	check("valid", ee, ca, &party{der: []byte("junk")}, root.ca("/C=US/CN=Good CA"), root)
	check("no-path", ee, root.ca("/C=US/CN=Good CA"))
	check("[signature]", &party{der: bytes.Replace(ee.der, named("/CN=EE"), named("/CN=ME"), 1)}, ca)
	check("[encoding]", &party{der: append(slices.Clip(ee.der), 0)}, ca)
	stranger := newRoot()
	check("self-signed", stranger.issue("/CN=EE"), stranger)
	if result := check("valid", root); len(result.Path) != 1 {
		t.Errorf("the anchor's own path has %d certificates", len(result.Path))
	}
}

func TestTheAnchorsOwnLimitsHold(t *testing.T) {
	for want, option := range map[string]any{
		"expired": lapsed, "[path-length]": isCA(marshal(0)), "[name-constraints]": exclude(dirName("/CN=EE")), "[key-usage]": crlSignOnly,
	} {
		root := newRoot(option)
		ca := root.ca("/CN=CA")
		checker(t, root, unchecked)(want, ca.issue("/CN=EE"), ca)
	}
}

func TestPathLength(t *testing.T) {
	root := newRoot()
	check := checker(t, root, unchecked)
	ca := root.ca("/CN=CA", isCA(marshal(0)))
	rolled, sub := ca.ca("/CN=CA"), ca.ca("/CN=Sub", isCA(marshal(5)))
	check("valid", rolled.issue("/CN=EE"), ca, rolled)
	check("valid", sub, ca)
	check("[path-length]", sub.issue("/CN=EE"), ca, sub)

	last, chain := root, []any{}
	for i := range maxPathLength {
		last = last.ca(fmt.Sprint("/CN=", i))
		chain = append(chain, last)
	}
	check("valid", last, chain...)
	check("more than 16", last.issue("/CN=EE"), chain...)
}

func TestNameConstraints(t *testing.T) {
	root := newRoot()
	check := checker(t, root, unchecked)
	upn := tlv(der.Constructed(0), oid(policy(1)), tlv(der.Constructed(0), marshal("a")))
	mailbox := tlv(der.Constructed(0), oid(oidUTF8Mailbox), tlv(der.Constructed(0), tlv(asn1.UTF8String, []byte("é@b.example"))))
	net10 := ip(10, 0, 0, 0, 255, 0, 0, 0)
	const inside, outside, partly, uncheckable, unrelated = 0, 1, 2, 3, 4
	for _, c := range []struct {
		base, name []byte
		place      int
	}{
		{dirName("/O=A"), dirName("/O=a/CN=x"), inside},
		{dirName("/O=A"), dirName("/O=AB/CN=x"), outside},
		{dns("a.example"), dns("A.Example"), inside},
		{dns("a.example"), dns("x.y.a.example"), inside},
		{dns("a.example"), dns("*.a.example"), inside},
		{dns("a.example"), dns("xa.example"), outside},
		{dns("a.example"), dns("*.example"), partly},
		{dns("a.example"), dns("a.example."), uncheckable},
		{dns("a.example"), dns("a.example\x00.b"), uncheckable},
		{dns(".a.example"), dns("a.example"), outside},
		{dns(""), dns("a.example"), inside},
		{dns("a.example"), email("x@b.example"), unrelated},
		{email("a.example"), email("x@A.example"), inside},
		{email("a.example"), email("x@m.a.example"), outside},
		{email(".a.example"), email("x@m.a.example"), inside},
		{email(".a.example"), email("x@a.example"), outside},
		{email("x@a.example"), email("x@a.example"), inside},
		{email("x@a.example"), email("y@a.example"), outside},
		{email("x@a.example"), email("X@a.example"), partly},
		{email("a.example"), email("x@b.example@a.example"), uncheckable},
		{email("a.example"), mailbox, outside},
		{uri(".a.example"), uri("http://x.a.example:8080/p"), inside},
		{uri(".a.example"), uri("http://a.example/"), outside},
		{uri("a.example"), uri("ftp://user@a.example:21/"), inside},
		{uri("a.example"), uri("http://x.a.example/"), outside},
		{uri("a.example"), uri("http://a.example@b.example/"), outside},
		{uri("a.example"), uri("http://192.0.2.1/"), uncheckable},
		{uri("a.example"), uri("urn:a.example"), uncheckable},
		{net10, ip(10, 1, 2, 3), inside},
		{net10, ip(11, 1, 2, 3), outside},
		{net10, ip(append([]byte{10}, make([]byte, 15)...)...), outside},
		{net10, ip(append(make([]byte, 10), 255, 255, 10, 1, 2, 3)...), partly},
		{ip(make([]byte, 32)...), ip(make([]byte, 16)...), inside},
		{upn, upn, uncheckable},
		{upn, mailbox, unrelated},
		{append(dns("a.example"), count(1, 3)...), dns("a.example"), uncheckable},
	} {
		want := map[int][2]string{
			inside: {"valid", "is excluded"}, outside: {"not permitted", "valid"}, partly: {"not permitted", "is excluded"},
			uncheckable: {"cannot be checked", "cannot be checked"}, unrelated: {"valid", "valid"},
		}[c.place]
		t.Run(fmt.Sprintf("%q in %q", c.name[2:], c.base[2:]), func(t *testing.T) {
			for i, constraint := range []ext{permit(c.base), exclude(c.base)} {
				ca := root.ca("/CN=CA", constraint)
				checker(t, root, unchecked)(want[i], ca.issue("/", is(oidSubjectAltName, c.name)), ca)
			}
		})
	}

	ca := root.ca("/CN=CA", permit(dirName("/O=A")))
	rolled, stray, wider := ca.ca("/CN=CA"), ca.ca("/O=B"), ca.ca("/O=A/CN=Sub", permit(dirName("/O=B")))
	check("valid", rolled.issue("/O=A/CN=EE"), ca, rolled)
	check("not permitted", rolled, ca)
	check("not permitted", stray.issue("/O=A/CN=EE"), ca, stray)
	check("not permitted", wider.issue("/O=B/CN=EE"), ca, wider)
	check("not permitted", ca.issue("/O=A/CN=EE", is(oidSubjectAltName, dirName("/O=B"))), ca)
	mail := root.ca("/CN=Mail", permit(email("a.example")))
	check("valid", mail.issue("/CN=EE/emailAddress=x@a.example"), mail)
	check("not permitted", mail.issue("/CN=EE/emailAddress=x@b.example"), mail)
}

func TestPoliciesAreGivenInTheAnchorsDomain(t *testing.T) {
	root := newRoot()
	mapping := func(from, to byte) ext { return is(oidPolicyMappings, seq(oid(policy(from)), oid(policy(to)))) }
	bridge := root.ca("/CN=Bridge", policies(policy(1), policy(4)), mapping(1, 2), is(oidPolicyConstraints, count(0, 0)))
	partner := bridge.ca("/CN=Partner", policies(anyPolicy), mapping(2, 3))
	notice := seq(seq(oid("\x2b\x06\x01\x05\x05\x07\x02\x02"), seq(marshal(string(bytes.Repeat([]byte("long "), 70))))))
	ee := partner.issue("/CN=EE", is(oidPolicies, seq(oid(policy(3)), notice)))
	if result := checker(t, root, unchecked)("valid", ee, bridge, partner); !slices.Equal(result.Policies, []string{"2.999.1"}) {
		t.Errorf("policies %v", result.Policies)
	}
	checker(t, root, unchecked)("[policy]", partner.issue("/CN=EE", policies(policy(1))), bridge, partner)
	for _, c := range []Config{
		{InhibitAnyPolicy: true}, {InhibitPolicyMapping: true}, {Policies: []x509.OID{must(x509.ParseOID("2.999.3"))}},
	} {
		c.Revocation = NoRevocation
		checker(t, root, c)("[policy]", ee, bridge, partner)
	}
}

// clique returns n CAs and their certificates for one another.
func clique(n int) (cas []*party, certs []any) {
	for i := range n {
		cas = append(cas, (*party)(nil).ca(fmt.Sprint("/CN=", i)))
	}
	for _, issuer := range cas {
		for i, subject := range cas {
			certs = append(certs, issuer.ca(fmt.Sprint("/CN=", i), keyOf(subject)))
		}
	}
	return cas, certs
}

func TestMesh(t *testing.T) {
	root := newRoot()
	check := checker(t, root, unchecked)
	cas, certs := clique(11)
	ee := cas[10].issue("/CN=EE")
	check("no-path", ee, certs...)

	// The short way in excludes the target, and behind it lie millions of paths. The valid way is longer.
	certs = append(certs, root.ca("/CN=0", keyOf(cas[0]), exclude(dirName("/CN=EE"))))
	check("is excluded", ee, certs...)
	a := root.ca("/CN=A")
	b := a.ca("/CN=B")
	if result := check("valid", ee, append(certs, a, b, b.ca("/CN=1", keyOf(cas[1])))...); len(result.Path) != 6 {
		t.Errorf("the path has %d certificates, not the fewest", len(result.Path))
	}

	// Here every path fails only at its end.
	strict := root.ca("/CN=0", keyOf(cas[0]))
	last := cas[10].ca("/CN=Last", is(oidPolicyConstraints, count(0, 0)))
	expect(t, trusting(root, unchecked), "path-too-complex", request(last.issue("/CN=EE"), append(certs, strict, last)...))
}

func TestLeaf(t *testing.T) {
	root := newRoot()
	ca := root.ca("/CN=CA")
	ee := ca.issue("/CN=EE")
	if i, ok := Leaf([][]byte{ca.der, ee.der, root.der}); !ok || i != 1 {
		t.Errorf("got %d, %v", i, ok)
	}
	if _, ok := Leaf([][]byte{ee.der, ca.issue("/CN=Other").der}); ok {
		t.Error("one of two leaves was picked")
	}
}

func TestBadConfig(t *testing.T) {
	anchors := [][]byte{newRoot().der}
	for _, c := range []Config{
		{}, {Anchors: [][]byte{{1}}}, {Anchors: anchors, Revocation: 7}, {Anchors: anchors, Policies: []x509.OID{{}}},
		{Anchors: anchors, AllowedHosts: []string{"http://a.example/"}}, {Anchors: anchors, AllowedHosts: []string{""}},
	} {
		if _, err := New(c); err == nil {
			t.Errorf("%+v was accepted", c)
		}
	}
}
