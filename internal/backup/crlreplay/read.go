package crlreplay

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	tag "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/pki/signing"
	"github.com/epassca/epassca/internal/store"
)

// CRL is a published CRL. Nothing in it is believed before identify.
type CRL struct {
	path string
	// header is the CRL without its entries, for each of which crypto/x509 would take a kilobyte.
	header *x509.RevocationList
	tbs    []byte

	stored    store.CRL
	issuer    *ca.Issuer
	partition int
}

// Read reads files, and the files named *.crl in directories.
func Read(paths []string) ([]*CRL, error) {
	var crls []*CRL
	for _, p := range paths {
		files, err := filesAt(p)
		if err != nil {
			return nil, err
		}
		for _, file := range files {
			ders, err := pkifile.ReadCRLs(file)
			if err != nil {
				return nil, err
			}
			for _, der := range ders {
				c, err := parse(der)
				if err != nil {
					return nil, fault.New(fault.Invalid, "malformed-file", "%s holds a CRL that epassca did not issue, or a damaged one", file).WithCause(err)
				}
				c.path, crls = file, append(crls, c)
			}
		}
	}
	return crls, nil
}

func filesAt(p string) (files []string, err error) {
	if info, err := os.Stat(p); err != nil || !info.IsDir() {
		return []string{p}, nil //nolint:nilerr // pkifile says what is wrong with it
	}
	entries, err := os.ReadDir(p)
	for _, e := range entries {
		if strings.EqualFold(filepath.Ext(e.Name()), ".crl") && !strings.HasPrefix(e.Name(), ".") {
			files = append(files, filepath.Join(p, e.Name()))
		}
	}
	if err == nil && len(files) == 0 {
		err = fault.New(fault.Invalid, "no-crls", "the directory %s has no file named *.crl", p)
	}
	return files, err
}

var errLayout = errors.New("its fields are not those of our CRLs")

// parse follows RFC 5280, section 5.1. Our CRLs have all the optional fields, but for an empty list of entries.
func parse(der []byte) (*CRL, error) {
	input := cryptobyte.String(der)
	var outer, tbs, fields, entries cryptobyte.String
	if !input.ReadASN1(&outer, tag.SEQUENCE) || !outer.ReadASN1Element(&tbs, tag.SEQUENCE) {
		return nil, errLayout
	}
	c := &CRL{tbs: tbs, stored: store.CRL{DER: der, Size: len(der)}}
	ok := tbs.ReadASN1(&fields, tag.SEQUENCE)
	all := fields
	for range 5 { // version, algorithm, issuer and the two times
		ok = ok && fields.ReadAnyASN1(new(cryptobyte.String), new(tag.Tag))
	}
	before := all[:len(all)-len(fields)]
	if !ok || !fields.ReadOptionalASN1(&entries, nil, tag.SEQUENCE) {
		return nil, errLayout
	}
	for entries.SkipASN1(tag.SEQUENCE) {
		c.stored.Entries++
	}
	var b cryptobyte.Builder
	b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1(tag.SEQUENCE, func(b *cryptobyte.Builder) { b.AddBytes(slices.Concat(before, fields)) })
		b.AddBytes(outer)
	})
	short, err := b.Bytes()
	if err != nil {
		return nil, err
	}
	if c.header, err = x509.ParseRevocationList(short); err != nil {
		return nil, err
	} else if !entries.Empty() || c.header.Number == nil || !c.header.Number.IsInt64() || c.header.Number.Sign() <= 0 || c.header.RevokedCertificateEntries != nil {
		return nil, errLayout
	}
	c.stored.Number, c.stored.ThisUpdate, c.stored.NextUpdate = c.header.Number.Uint64(), c.header.ThisUpdate, c.header.NextUpdate
	return c, nil
}

var (
	oidDeltaIndicator           = asn1.ObjectIdentifier{2, 5, 29, 27}
	oidIssuingDistributionPoint = asn1.ObjectIdentifier{2, 5, 29, 28}
)

// identify checks the signature, and then works out which of the issuer's CRLs this is.
func (c *CRL) identify(issuers []*ca.Issuer) error {
	at := slices.IndexFunc(issuers, func(i *ca.Issuer) bool {
		return bytes.Equal(i.Certificate.RawSubject, c.header.RawIssuer) && bytes.Equal(i.Certificate.SubjectKeyId, c.header.AuthorityKeyId)
	})
	if at < 0 {
		return fault.New(fault.Invalid, "foreign-crl", "%s is from a CA that the backup does not have, or that has expired", c.path).
			WithHint("leave it out; a CA that a rollover made after the backup cannot be restored from that backup")
	}
	c.issuer, c.partition = issuers[at], store.AllPartitions
	if signing.Verify(c.issuer.Certificate.PublicKey, c.tbs, c.header.Signature) != nil {
		return fault.New(fault.Invalid, "bad-crl-signature", "the signature of %s is not that of %s", c.path, c.issuer.Name).
			WithHint("the file is damaged or forged: find another copy")
	}
	scope := ca.FullCRL
	for _, e := range c.header.Extensions {
		switch value := cryptobyte.String(e.Value); {
		case e.Id.Equal(oidDeltaIndicator): // RFC 5280, section 5.2.4
			if scope = ca.DeltaCRL; !value.ReadASN1Integer(&c.stored.Base) {
				return fmt.Errorf("%s: %w", c.path, errLayout)
			}
		case e.Id.Equal(oidIssuingDistributionPoint): // RFC 5280, section 5.2.5
			for range 4 { // the extension, its distributionPoint, that one's fullName, and the URL
				inner := value
				inner.ReadAnyASN1(&value, new(tag.Tag))
			}
			scope = strings.TrimPrefix(strings.TrimSuffix(path.Base(string(value)), ".crl"), ca.CRLName(c.issuer.Name, ""))
			if c.partition, _ = strconv.Atoi(strings.TrimPrefix(scope, "p")); scope == ca.ARL {
				c.partition = ca.ARLPartition
			} else if c.partition < 0 || scope != ca.PartitionCRL(c.partition) {
				return fmt.Errorf("%s: %w", c.path, errLayout)
			}
		}
	}
	c.stored.Name, c.stored.Issuer = ca.CRLName(c.issuer.Name, scope), c.issuer.Name
	return nil
}

func (c *CRL) delta() bool { return c.stored.Base != 0 }
