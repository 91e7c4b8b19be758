package crl

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/crlcodec"
	"github.com/epassca/epassca/internal/pki/der"
	"github.com/epassca/epassca/internal/pki/signing"
	"github.com/epassca/epassca/internal/store"
)

// This file reads our own CRLs back, in place. It is not for other CAs' CRLs.

var errMalformed = errors.New("the CRL is malformed")

// split returns the parts of a CRL.
func split(in cryptobyte.String) (c crlcodec.Own, signature []byte, err error) {
	if !c.Read(&in) || !in.Empty() ||
		!c.Trailer.SkipASN1(tag.SEQUENCE) || !c.Trailer.ReadASN1BitStringAsBytes(&signature) || !c.Trailer.Empty() {
		return crlcodec.Own{}, nil, errMalformed
	}
	return c, signature, nil
}

// check requires that a finished CRL holds all its entries and verifies under its issuer's certificate.
func (h header) check(finished []byte) error {
	c, signature, err := split(finished)
	if err != nil {
		return err
	}
	if found, ok := c.Count(); !ok || found != h.Entries {
		return fmt.Errorf("the CRL has %d readable entries, not %d", found, h.Entries)
	}
	return signing.Verify(h.issuer.PublicKey, c.TBS, signature)
}

// First calls visit for the CRL's first n entries.
func (f *File) First(n int, visit func(store.Serial, store.Revocation)) error {
	c, _, err := split(f.DER)
	for ; n > 0 && !c.Entries.Empty(); n-- {
		var e crlcodec.Entry
		var at time.Time
		if !e.Read(&c.Entries, func(der.Extension) bool { return true }) || e.Serial[0] >= 0x80 || !der.ReadTime(&e.Date, &at) {
			return errMalformed
		}
		if len(e.Serial) > 1 && e.Serial[0] == 0 { // a store.Serial has no octet for the sign
			e.Serial = e.Serial[1:]
		}
		visit(store.Serial(e.Serial), store.Revocation{At: at, Reason: e.Reason})
	}
	return err
}
