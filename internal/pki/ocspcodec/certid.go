package ocspcodec

import (
	"crypto"
	"crypto/x509"
	"math/big"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/epassca/epassca/internal/pki/der"
)

// maxCertIDSize bounds how much of a stranger's choosing is echoed under the responder's signature.
const maxCertIDSize = 256

// CertID names a certificate by its issuer and serial number (RFC 6960 section 4.1.1).
type CertID struct {
	Hash     crypto.Hash // 0 if the algorithm is not supported
	NameHash []byte
	KeyHash  []byte
	Serial   []byte // the INTEGER's content octets: two's complement, so there may be a leading zero
	Raw      []byte // the whole DER, which an answer echoes
}

const oidNISTHash = "\x60\x86\x48\x01\x65\x03\x04\x02"

var hashes = [...]struct {
	hash crypto.Hash
	oid  string
}{
	{crypto.SHA1, "\x2b\x0e\x03\x02\x1a"},
	{crypto.SHA256, oidNISTHash + "\x01"},
	{crypto.SHA384, oidNISTHash + "\x02"},
	{crypto.SHA512, oidNISTHash + "\x03"},
	{crypto.SHA224, oidNISTHash + "\x04"},
	{crypto.SHA512_224, oidNISTHash + "\x05"},
	{crypto.SHA512_256, oidNISTHash + "\x06"},
}

// Hashes lists the algorithms that a CertID may use.
func Hashes() []crypto.Hash {
	list := make([]crypto.Hash, len(hashes))
	for i, h := range hashes {
		list[i] = h.hash
	}
	return list
}

// NewCertID returns the CertID of issuer's certificate with that serial. Of issuer it uses RawSubject and
// RawSubjectPublicKeyInfo. It panics if h is not one of Hashes.
func NewCertID(h crypto.Hash, issuer *x509.Certificate, serial *big.Int) CertID {
	for _, known := range hashes {
		if known.hash != h {
			continue
		}
		var w der.Writer
		whole, algorithm := w.Open(asn1.SEQUENCE), w.Open(asn1.SEQUENCE)
		der.Put(&w, asn1.OBJECT_IDENTIFIER, known.oid)
		der.Put(&w, asn1.NULL, "")
		w.Close(algorithm)
		id := CertID{Hash: h, NameHash: sum(h, issuer.RawSubject), KeyHash: sum(h, keyBits(issuer)), Serial: SerialOctets(serial)}
		der.Put(&w, asn1.OCTET_STRING, id.NameHash)
		der.Put(&w, asn1.OCTET_STRING, id.KeyHash)
		der.Put(&w, asn1.INTEGER, id.Serial)
		w.Close(whole)
		id.Raw = w
		return id
	}
	panic("ocspcodec: a CertID cannot use " + h.String())
}

// SerialOctets returns serial in the form of CertID.Serial.
func SerialOctets(serial *big.Int) []byte {
	var b cryptobyte.Builder
	b.AddASN1BigInt(serial)
	var octets cryptobyte.String
	der.ReadWhole(b.BytesOrPanic(), &octets, asn1.INTEGER)
	return octets
}

func sum(h crypto.Hash, data []byte) []byte {
	state := h.New()
	state.Write(data)
	return state.Sum(nil)
}

// keyBits is what OCSP hashes to name a key.
func keyBits(cert *x509.Certificate) []byte { return der.KeyBits(cert.RawSubjectPublicKeyInfo) }

func (id *CertID) read(in *cryptobyte.String) bool {
	var raw, fields, algorithm, oid cryptobyte.String
	if !in.ReadASN1Element(&raw, asn1.SEQUENCE) || len(raw) > maxCertIDSize || !der.ReadWhole(raw, &fields, asn1.SEQUENCE) ||
		!fields.ReadASN1(&algorithm, asn1.SEQUENCE) || !algorithm.ReadASN1(&oid, asn1.OBJECT_IDENTIFIER) ||
		!fields.ReadASN1Bytes(&id.NameHash, asn1.OCTET_STRING) || !fields.ReadASN1Bytes(&id.KeyHash, asn1.OCTET_STRING) ||
		!fields.ReadASN1Bytes(&id.Serial, asn1.INTEGER) || len(id.Serial) == 0 || !fields.Empty() {
		return false
	}
	id.Raw = raw
	if algorithm.Empty() || string(algorithm) == "\x05\x00" {
		for _, known := range hashes {
			if known.oid == string(oid) {
				id.Hash = known.hash
				break
			}
		}
	}
	return true
}
