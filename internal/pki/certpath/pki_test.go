package certpath

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	stdasn1 "encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/der"
	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/pki/ocspcodec"
)

// This file makes certificates and CRLs field by field, because the interesting ones are beyond crypto/x509.

const oidReasonCode = idCE + "\x15"

var tlv, seq = der.Element, der.Sequence

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func marshal(v any) []byte            { return must(stdasn1.Marshal(v)) }
func oid(octets string) []byte        { return tlv(asn1.OBJECT_IDENTIFIER, []byte(octets)) }
func named(name string) []byte        { return must(dn.Parse(name)) }
func dirName(name string) []byte      { return tlv(der.Constructed(4), named(name)) }
func email(s string) []byte           { return tlv(der.Primitive(1), []byte(s)) }
func dns(s string) []byte             { return tlv(der.Primitive(2), []byte(s)) }
func uri(s string) []byte             { return tlv(der.Primitive(6), []byte(s)) }
func ip(octets ...byte) []byte        { return tlv(der.Primitive(7), octets) }
func flag(n asn1.Tag) []byte          { return tlv(der.Primitive(n), []byte{0xff}) }
func count(n asn1.Tag, v byte) []byte { return tlv(der.Primitive(n), []byte{v}) }
func policy(n byte) string            { return "\x88\x37" + string([]byte{n}) } // 2.999.n
func fullName(names ...[]byte) []byte {
	return tlv(der.Constructed(0), tlv(der.Constructed(0), names...))
}
func crlIssuer(name string) []byte { return tlv(der.Constructed(2), dirName(name)) }
func relativeName(rdn string) []byte {
	return tlv(der.Constructed(0), tlv(der.Constructed(1), named(rdn)[4:]))
}
func bits(tag asn1.Tag, b ...byte) []byte { return tlv(tag, []byte{0}, b) }

// An ext is an option of issue and of crl. Given without a value, it removes a default extension.
type ext struct {
	id       string
	value    []byte
	critical bool
}

func (e ext) der() []byte {
	if e.critical {
		return seq(oid(e.id), marshal(true), marshal(e.value))
	}
	return seq(oid(e.id), marshal(e.value))
}

func is(id string, fields ...[]byte) ext { return ext{id, seq(fields...), true} }
func isCA(pathLen ...[]byte) ext {
	return is(oidBasicConstraints, marshal(true), slices.Concat(pathLen...))
}
func usage(b byte) ext                  { return ext{oidKeyUsage, bits(asn1.BIT_STRING, b), false} }
func point(fields ...[]byte) ext        { return is(oidCRLPoints, seq(fields...)) }
func deltaOf(base int) ext              { return ext{oidDeltaIndicator, marshal(base), true} }
func access(id, method, url string) ext { return is(id, seq(oid(method), uri(url))) }
func permit(base []byte) ext            { return is(oidNameConstraints, tlv(der.Constructed(0), seq(base))) }
func exclude(base []byte) ext           { return is(oidNameConstraints, tlv(der.Constructed(1), seq(base))) }

var (
	certSignOnly, crlSignOnly = usage(0x04), usage(0x02)
	unknownCritical           = is(policy(99))
)

func policies(ids ...string) ext {
	var list [][]byte
	for _, id := range ids {
		list = append(list, seq(oid(id)))
	}
	return is(oidPolicies, list...)
}

func extensions(tag asn1.Tag, list []ext) []byte {
	var ders [][]byte
	for i, e := range list {
		if e.value != nil && !slices.ContainsFunc(list[i+1:], func(later ext) bool { return later.id == e.id }) {
			ders = append(ders, e.der())
		}
	}
	return tlv(tag, seq(ders...))
}

type (
	period    [2]time.Time // an option: the validity, or thisUpdate and nextUpdate
	uniqueIDs struct{}     // an option of issue
	keyOf     *party       // an option of issue: certify this party's key
)

type party struct {
	name   []byte
	key    *ecdsa.PrivateKey
	serial *big.Int
	der    []byte
}

var (
	serials     atomic.Int64
	ecdsaSHA256 = seq(oid("\x2a\x86\x48\xce\x3d\x04\x03\x02"))
)

func (p *party) spki() []byte { return must(x509.MarshalPKIXPublicKey(p.key.Public())) }

func (p *party) keyID() []byte {
	sum := sha256.Sum256(p.spki())
	return sum[:8]
}

func (p *party) sign(tbs []byte) []byte {
	sum := sha256.Sum256(tbs)
	return seq(tbs, ecdsaSHA256, bits(asn1.BIT_STRING, must(ecdsa.SignASN1(rand.Reader, p.key, sum[:]))...))
}

func (p *party) authority() ext {
	return ext{oidAuthorityKeyID, seq(tlv(der.Primitive(0), p.keyID())), false}
}

// issue makes a certificate; a nil issuer makes a self-signed one.
func (p *party) issue(name string, options ...any) *party {
	c := &party{name: named(name), key: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), serial: big.NewInt(serials.Add(1))}
	valid := period{epoch.AddDate(-1, 0, 0), epoch.AddDate(1, 0, 0)}
	var exts []ext
	var ids []byte
	for _, option := range options {
		switch o := option.(type) {
		case ext:
			exts = append(exts, o)
		case period:
			valid = o
		case *big.Int:
			c.serial = o
		case keyOf:
			c.key = o.key
		case uniqueIDs:
			ids = slices.Concat(bits(der.Primitive(1), 1), bits(der.Primitive(2), 2))
		default:
			panic(fmt.Sprintf("option %T", o))
		}
	}
	if p == nil {
		p = c
	}
	exts = append([]ext{p.authority(), {oidSubjectKeyID, marshal(c.keyID()), false}}, exts...)
	c.der = p.sign(seq(tlv(der.Constructed(0), marshal(2)), marshal(c.serial), ecdsaSHA256, p.name,
		seq(marshal(valid[0]), marshal(valid[1])), c.name, c.spki(), ids, extensions(der.Constructed(3), exts)))
	return c
}

func (p *party) ca(name string, options ...any) *party {
	return p.issue(name, append([]any{isCA()}, options...)...)
}

func newRoot(options ...any) *party { return (*party)(nil).ca("/CN=Root", options...) }

// listed is an option of crl: one entry.
type listed []byte

var revocationTime = epoch.AddDate(0, 0, -7)

func (p *party) as(reason Reason, more ...ext) listed {
	list, _ := der.Whole(extensions(asn1.SEQUENCE, append(more, ext{oidReasonCode, marshal(stdasn1.Enumerated(reason)), false})), asn1.SEQUENCE)
	return seq(marshal(p.serial), marshal(revocationTime), list)
}

var (
	lapsed = period{epoch.AddDate(0, 0, -2), epoch.AddDate(0, 0, -1)}
	future = period{epoch.AddDate(0, 0, 1), epoch.AddDate(0, 0, 2)}
)

// crlDER tells a CRL from an OCSP response among a case's inputs.
type crlDER []byte

// crl makes a CRL. An int among the options is its number.
func (p *party) crl(options ...any) crlDER {
	valid := period{epoch.Add(-time.Hour), epoch.Add(time.Hour)}
	exts := []ext{p.authority(), {oidCRLNumber, marshal(1), false}}
	var entries, next []byte
	for _, option := range options {
		switch o := option.(type) {
		case ext:
			exts = append(exts, o)
		case period:
			valid = o
		case int:
			exts = append(exts, ext{oidCRLNumber, marshal(o), false})
		case listed:
			entries = append(entries, o...)
		default:
			panic(fmt.Sprintf("option %T", o))
		}
	}
	if entries != nil {
		entries = seq(entries)
	}
	if !valid[1].IsZero() {
		next = marshal(valid[1])
	}
	return p.sign(seq(marshal(1), ecdsaSHA256, p.name, marshal(valid[0]), next, entries, extensions(der.Constructed(0), exts)))
}

type ocspDER []byte

func (p *party) x509() *x509.Certificate {
	return &x509.Certificate{Raw: p.der, RawSubject: p.name, RawSubjectPublicKeyInfo: p.spki(), PublicKey: p.key.Public()}
}

func (p *party) responder(options ...any) *party {
	return p.issue("/CN=Responder", append([]any{is(oidExtKeyUsage, oid("\x2b\x06\x01\x05\x05\x07\x03\x09"))}, options...)...)
}

var noCheck = ext{oidOCSPNoCheck, []byte{5, 0}, false}

// answer has p sign the status of issuer's certificate c.
func (p *party) answer(issuer, c *party, status ocspcodec.Status, edits ...func(*ocspcodec.Single, *ocspcodec.Request)) ocspDER {
	var req ocspcodec.Request
	single := ocspcodec.Single{
		CertID: ocspcodec.NewCertID(crypto.SHA1, issuer.x509(), c.serial), Status: status, RevokedAt: revocationTime, Reason: 1,
		ThisUpdate: epoch.Add(-time.Hour), NextUpdate: epoch.Add(time.Hour),
	}
	for _, edit := range edits {
		edit(&single, &req)
	}
	return must(must(ocspcodec.NewSigner(p.key, p.x509(), p != issuer)).Sign(req, epoch, []ocspcodec.Single{single}))
}

func request(target *party, inputs ...any) Request {
	req := Request{Certificate: target.der}
	for _, input := range inputs {
		switch in := input.(type) {
		case *party:
			req.Intermediates = append(req.Intermediates, in.der)
		case crlDER:
			req.CRLs = append(req.CRLs, in)
		case ocspDER:
			req.OCSPResponses = append(req.OCSPResponses, in)
		default:
			panic(fmt.Sprintf("input %T", in))
		}
	}
	return req
}

func trusting(root *party, c Config) *Validator {
	c.Anchors = append(c.Anchors, root.der)
	if c.Now == nil {
		c.Now = func() time.Time { return epoch }
	}
	return must(New(c))
}

// expect checks a verdict: "valid", or text that the refusal's code, rule or message holds. A valid path must be valid
// again from its proof alone.
func expect(t *testing.T, v *Validator, want string, req Request) *Result {
	t.Helper()
	result, err := v.Validate(t.Context(), req)
	if err == nil {
		if want != "valid" {
			t.Errorf("valid, want %q", want)
		} else if again, err := v.Replay(t.Context(), result.Proof); err != nil || !slices.Equal(again.Policies, result.Policies) {
			t.Errorf("the proof does not replay: %v", err)
		}
		return result
	}
	refusal, ok := errors.AsType[*Error](err)
	if !ok {
		t.Fatalf("%v is not an *Error", err)
	}
	if got := fmt.Sprintf("%s [%s] %v", refusal.fault.Code, refusal.Rule, err); want == "valid" || !strings.Contains(got, want) {
		t.Errorf("got %s, want %q", got, want)
	}
	return nil
}

// checker returns a function that validates offline, with the inputs in both orders.
func checker(t *testing.T, root *party, c Config) func(want string, target *party, inputs ...any) *Result {
	c.Offline = true
	v := trusting(root, c)
	return func(want string, target *party, inputs ...any) *Result {
		t.Helper()
		inputs = slices.Clone(inputs)
		expect(t, v, want, request(target, inputs...))
		slices.Reverse(inputs)
		return expect(t, v, want, request(target, inputs...))
	}
}
