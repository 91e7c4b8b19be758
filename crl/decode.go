package crl

import (
	"bytes"
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/signing"
	"github.com/epassca/epassca/internal/store"
)

// This file reads our own CRLs back, in place. It is not for other CAs' CRLs.

var errMalformed = errors.New("the CRL is malformed")

// split returns the parts of a CRL.
func split(der cryptobyte.String) (tbs, entries cryptobyte.String, signature []byte, err error) {
	var outer, fields cryptobyte.String
	ok := der.ReadASN1(&outer, tag.SEQUENCE) && der.Empty() && outer.ReadASN1Element(&tbs, tag.SEQUENCE) &&
		outer.SkipASN1(tag.SEQUENCE) && outer.ReadASN1BitStringAsBytes(&signature) && outer.Empty()
	if body := tbs; ok {
		ok = body.ReadASN1(&fields, tag.SEQUENCE)
	}
	for range 5 { // version, algorithm, issuer and the two times
		ok = ok && fields.ReadAnyASN1(new(cryptobyte.String), new(tag.Tag))
	}
	if !ok || !fields.ReadOptionalASN1(&entries, nil, tag.SEQUENCE) {
		return nil, nil, nil, errMalformed
	}
	return tbs, entries, signature, nil
}

// check requires that a finished CRL holds all its entries and verifies under its issuer's certificate.
func (h header) check(der []byte) error {
	tbs, entries, signature, err := split(der)
	if err != nil {
		return err
	}
	found := 0
	for entries.SkipASN1(tag.SEQUENCE) {
		found++
	}
	if !entries.Empty() || found != h.Entries {
		return fmt.Errorf("the CRL has %d readable entries, not %d", found, h.Entries)
	}
	return signing.Verify(h.issuer.PublicKey, tbs, signature)
}

// First calls visit for the CRL's first n entries.
func (f *File) First(n int, visit func(store.Serial, store.Revocation)) error {
	_, entries, _, err := split(f.DER)
	for ; n > 0 && !entries.Empty(); n-- {
		var entry cryptobyte.String
		var serial []byte
		var r store.Revocation
		ok := entries.ReadASN1(&entry, tag.SEQUENCE) && entry.ReadASN1Integer(&serial)
		readTime := entry.ReadASN1GeneralizedTime
		if entry.PeekASN1Tag(tag.UTCTime) {
			readTime = entry.ReadASN1UTCTime
		}
		if !ok || !readTime(&r.At) {
			return errMalformed
		}
		if reason, ok := bytes.CutPrefix(entry, []byte(reasonExtension)); ok && len(reason) == 1 {
			r.Reason = int(reason[0])
		}
		visit(store.Serial(serial), r)
	}
	return err
}
