package crl

import (
	"crypto"
	"crypto/x509"
	"encoding/asn1"
	"time"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/lint"
	"github.com/epassca/epassca/internal/pki/signing"
	"github.com/epassca/epassca/internal/store"
)

// crypto/x509 needs about a kilobyte for each entry of a CRL. This encoder needs the entry's own bytes: they are
// written once, and the rest of the CRL is put around them.

const (
	// maxEntry is the size of an entry with a 16-byte serial, a GeneralizedTime and a reason.
	maxEntry = 51
	// room is enough for all that stands before the entries, or after them.
	room = 8 << 10
	// lintedEntries is how many entries zlint gets to see.
	lintedEntries = 100
)

// list is a CRL's revokedCertificates, with room before them.
type list struct {
	buf     []byte
	entries int
	// linted is where the first lintedEntries end.
	linted int
}

func newList(expected int) *list {
	return &list{buf: make([]byte, room, 2*room+expected*maxEntry), linted: room}
}

// appendTime follows RFC 5280, section 5.1.2.4.
func appendTime(b []byte, t time.Time) []byte {
	if t.Year() < 2050 {
		return t.UTC().AppendFormat(append(b, byte(tag.UTCTime), 13), "060102150405Z")
	}
	return t.UTC().AppendFormat(append(b, byte(tag.GeneralizedTime), 15), "20060102150405Z")
}

// reasonExtension is crlEntryExtensions holding a reasonCode, all but the last byte.
const reasonExtension = "\x30\x0c\x30\x0a\x06\x03\x55\x1d\x15\x04\x03\x0a\x01"

// add appends an entry. A serial has at most 20 bytes, so every length fits in one.
func (l *list) add(serial store.Serial, r store.Revocation) {
	start := len(l.buf)
	b := l.buf
	b = append(b, byte(tag.SEQUENCE), 0, byte(tag.INTEGER), byte(len(serial)))
	if serial[0] >= 0x80 {
		b[start+3]++
		b = append(b, 0)
	}
	b = appendTime(append(b, serial...), r.At)
	// RFC 5280, section 5.3.1: leave the extension out rather than say "unspecified".
	if r.Reason != 0 {
		b = append(append(b, reasonExtension...), byte(r.Reason))
	}
	b[start+1] = byte(len(b) - start - 2)
	l.buf = b
	if l.entries++; l.entries <= lintedEntries {
		l.linted = len(b)
	}
}

// header is what a CRL says besides its entries.
type header struct {
	store.CRL
	issuer *x509.Certificate
	// point is the CRL's own address, if its scope is narrower than the issuer's certificates.
	point   string
	onlyCAs bool
	// freshest is the address of the delta CRL that goes with it.
	freshest string
}

var (
	oidAuthorityKeyID           = asn1.ObjectIdentifier{2, 5, 29, 35}
	oidNumber                   = asn1.ObjectIdentifier{2, 5, 29, 20}
	oidDeltaIndicator           = asn1.ObjectIdentifier{2, 5, 29, 27}
	oidIssuingDistributionPoint = asn1.ObjectIdentifier{2, 5, 29, 28}
	oidFreshest                 = asn1.ObjectIdentifier{2, 5, 29, 46}
)

type builder = cryptobyte.Builder

func context0(b *builder, f func(*builder)) { b.AddASN1(tag.Tag(0).ContextSpecific().Constructed(), f) }

func primitive(b *builder, n tag.Tag, value []byte) {
	b.AddASN1(n.ContextSpecific(), func(b *builder) { b.AddBytes(value) })
}

func distributionPoint(b *builder, url string) {
	context0(b, func(b *builder) { context0(b, func(b *builder) { primitive(b, 6, []byte(url)) }) })
}

func extension(b *builder, id asn1.ObjectIdentifier, critical bool, value func(*builder)) {
	b.AddASN1(tag.SEQUENCE, func(b *builder) {
		b.AddASN1ObjectIdentifier(id)
		if critical {
			b.AddASN1Boolean(true)
		}
		b.AddASN1(tag.OCTET_STRING, value)
	})
}

func sequence(f func(*builder)) func(*builder) {
	return func(b *builder) { b.AddASN1(tag.SEQUENCE, f) }
}

// extensions follows RFC 5280, sections 5.2.1 and 5.2.3 to 5.2.6.
func (h header) extensions(b *builder) {
	extension(b, oidAuthorityKeyID, false, sequence(func(b *builder) { primitive(b, 0, h.issuer.SubjectKeyId) }))
	extension(b, oidNumber, false, func(b *builder) { b.AddASN1Uint64(h.Number) })
	if h.Base != 0 {
		extension(b, oidDeltaIndicator, true, func(b *builder) { b.AddASN1Uint64(h.Base) })
	}
	if h.point != "" {
		extension(b, oidIssuingDistributionPoint, true, sequence(func(b *builder) {
			distributionPoint(b, h.point)
			only := tag.Tag(1) // onlyContainsUserCerts
			if h.onlyCAs {
				only = 2
			}
			primitive(b, only, []byte{0xff})
		}))
	}
	if h.freshest != "" {
		extension(b, oidFreshest, false, sequence(sequence(func(b *builder) { distributionPoint(b, h.freshest) })))
	}
}

// frame is DER that grows at both ends. It is buf[start:].
type frame struct {
	buf   []byte
	start int
}

func (f *frame) bytes() []byte { return f.buf[f.start:] }

func (f *frame) prepend(b []byte) {
	f.start -= len(b)
	copy(f.buf[f.start:], b)
}

// wrap makes the content a SEQUENCE.
func (f *frame) wrap() {
	n, end := len(f.bytes()), f.start
	if n < 0x80 {
		f.prepend([]byte{byte(n)})
	} else {
		for ; n > 0; n >>= 8 {
			f.prepend([]byte{byte(n)})
		}
		f.prepend([]byte{0x80 | byte(end-f.start)})
	}
	f.prepend([]byte{byte(tag.SEQUENCE)})
}

// toBeSigned turns a list's buffer into a TBSCertList.
func (h header) toBeSigned(buf []byte) (*frame, error) {
	scheme, err := signing.SchemeOf(h.issuer.PublicKey)
	if err != nil {
		return nil, err
	}
	f := &frame{buf, room}
	// RFC 5280, section 5.1.2.6: an empty list is left out.
	if len(f.bytes()) > 0 {
		f.wrap()
	}
	head := append([]byte{byte(tag.INTEGER), 1, 1}, scheme.Identifier...)
	f.prepend(appendTime(appendTime(append(head, h.issuer.RawSubject...), h.ThisUpdate), h.NextUpdate))
	var tail builder
	context0(&tail, sequence(h.extensions))
	f.buf = append(f.buf, tail.BytesOrPanic()...)
	f.wrap()
	return f, nil
}

// draft lints the CRL with its first entries, and then returns all of it, ready to be signed. It uses up l.
func (h header) draft(l *list) (*frame, error) {
	specimen, err := h.toBeSigned(append([]byte(nil), l.buf[:l.linted]...))
	if err != nil {
		return nil, err
	}
	der, err := signing.Blank(h.issuer.PublicKey, specimen.bytes())
	if err != nil {
		return nil, err
	}
	if err := lint.CRL(der); err != nil {
		return nil, err
	}
	return h.toBeSigned(l.buf)
}

// sign turns a draft into a CertificateList.
func (f *frame) sign(key crypto.Signer) ([]byte, error) {
	scheme, err := signing.SchemeOf(key.Public())
	if err != nil {
		return nil, err
	}
	signature, err := signing.Signature(key, f.bytes())
	if err != nil {
		return nil, err
	}
	var tail builder
	tail.AddBytes(scheme.Identifier)
	tail.AddASN1BitString(signature)
	f.buf = append(f.buf, tail.BytesOrPanic()...)
	f.wrap()
	return f.bytes(), nil
}
