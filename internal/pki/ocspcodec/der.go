// Package ocspcodec encodes and decodes OCSP messages (RFC 6960). What it decodes points into the caller's bytes.
package ocspcodec

import (
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Constructed context-specific tags.
const (
	explicit0 = asn1.Tag(0xa0)
	explicit1 = asn1.Tag(0xa1)
	explicit2 = asn1.Tag(0xa2)
)

// Object identifiers, as content octets.
const (
	oidOCSP               = "\x2b\x06\x01\x05\x05\x07\x30\x01"
	oidBasic              = oidOCSP + "\x01"
	oidNonce              = oidOCSP + "\x02"
	oidAcceptable         = oidOCSP + "\x04"
	oidServiceLocator     = oidOCSP + "\x07"
	oidPreferredSignature = oidOCSP + "\x08"
)

// writer appends DER to one buffer. Unlike cryptobyte.Builder it allocates nothing for a nested element.
type writer []byte

// open starts an element and returns the mark that close needs.
func (w *writer) open(tag asn1.Tag) int {
	*w = append(*w, byte(tag), 0)
	return len(*w)
}

// close ends the elements at marks, innermost first.
func (w *writer) close(marks ...int) {
	for _, mark := range marks {
		n := len(*w) - mark
		if n < 0x80 {
			(*w)[mark-1] = byte(n)
			continue
		}
		octets := 0
		for rest := n; rest > 0; rest >>= 8 {
			*w = append(*w, 0)
			octets++
		}
		b := *w
		copy(b[mark+octets:], b[mark:])
		b[mark-1] = 0x80 | byte(octets)
		for i := range octets {
			b[mark+i] = byte(n >> (8 * (octets - 1 - i)))
		}
	}
}

func put[T string | []byte](w *writer, tag asn1.Tag, content T) {
	mark := w.open(tag)
	*w = append(*w, content...)
	w.close(mark)
}

func (w *writer) time(t time.Time) {
	mark := w.open(asn1.GeneralizedTime)
	*w = t.UTC().AppendFormat(*w, "20060102150405Z")
	w.close(mark)
}

// nonce writes Extensions under tag, holding req's nonce if it has one.
func (w *writer) nonce(tag asn1.Tag, req Request) {
	if req.Nonce == nil {
		return
	}
	outer, list, ext := w.open(tag), w.open(asn1.SEQUENCE), w.open(asn1.SEQUENCE)
	put(w, asn1.OBJECT_IDENTIFIER, oidNonce)
	value := w.open(asn1.OCTET_STRING)
	if req.BareNonce {
		*w = append(*w, req.Nonce...)
	} else {
		put(w, asn1.OCTET_STRING, req.Nonce)
	}
	w.close(value, ext, list, outer)
}

// readWhole reads in as exactly one element.
func readWhole(in cryptobyte.String, out *cryptobyte.String, tag asn1.Tag) bool {
	return in.ReadASN1(out, tag) && in.Empty()
}

// readExtensions reads optional Extensions under tag. handle reports whether it knows an extension; one that it does
// not know must not be critical (RFC 6960 section 4.4).
func readExtensions(in *cryptobyte.String, tag asn1.Tag, handle func(oid, value []byte) (bool, error)) error {
	if !in.PeekASN1Tag(tag) {
		return nil
	}
	var list cryptobyte.String
	if !in.ReadASN1(&list, tag) || !readWhole(list, &list, asn1.SEQUENCE) {
		return errEncoding
	}
	for !list.Empty() {
		var ext, oid, value cryptobyte.String
		critical := false
		if !list.ReadASN1(&ext, asn1.SEQUENCE) || !ext.ReadASN1(&oid, asn1.OBJECT_IDENTIFIER) ||
			(ext.PeekASN1Tag(asn1.BOOLEAN) && !ext.ReadASN1Boolean(&critical)) || !readWhole(ext, &value, asn1.OCTET_STRING) {
			return errEncoding
		}
		known, err := handle(oid, value)
		if err != nil {
			return err
		}
		if critical && !known {
			return errCritical
		}
	}
	return nil
}

// readVersion accepts v1, also where it is written out although it is the default.
func readVersion(in *cryptobyte.String) bool {
	var version cryptobyte.String
	return !in.PeekASN1Tag(explicit0) || (in.ReadASN1(&version, explicit0) && string(version) == "\x02\x01\x00")
}
