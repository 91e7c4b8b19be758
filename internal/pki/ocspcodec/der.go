// Package ocspcodec encodes and decodes OCSP messages (RFC 6960). What it decodes points into the caller's bytes.
package ocspcodec

import (
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/der"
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

// putNonce writes Extensions under tag, holding req's nonce if it has one.
func putNonce(w *der.Writer, tag asn1.Tag, req Request) {
	if req.Nonce == nil {
		return
	}
	outer, list, ext := w.Open(tag), w.Open(asn1.SEQUENCE), w.Open(asn1.SEQUENCE)
	der.Put(w, asn1.OBJECT_IDENTIFIER, oidNonce)
	value := w.Open(asn1.OCTET_STRING)
	if req.BareNonce {
		*w = append(*w, req.Nonce...)
	} else {
		der.Put(w, asn1.OCTET_STRING, req.Nonce)
	}
	w.Close(value, ext, list, outer)
}

// readExtensions reads optional Extensions under tag. handle reports whether it knows an extension; one that it does
// not know must not be critical (RFC 6960 section 4.4).
func readExtensions(in *cryptobyte.String, tag asn1.Tag, handle func(oid, value []byte) (bool, error)) error {
	if !in.PeekASN1Tag(tag) {
		return nil
	}
	var list cryptobyte.String
	if !in.ReadASN1(&list, tag) || !der.ReadWhole(list, &list, asn1.SEQUENCE) {
		return errEncoding
	}
	for !list.Empty() {
		var e der.Extension
		if !e.Read(&list) || e.Loose {
			return errEncoding
		}
		known, err := handle(e.OID, e.Value)
		if err != nil {
			return err
		}
		if e.Critical && !known {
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
