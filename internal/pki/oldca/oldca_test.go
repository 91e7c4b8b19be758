package oldca

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/pki/crlcodec"
	"github.com/epassca/epassca/internal/pki/der"
	"github.com/epassca/epassca/internal/pki/pkifile"
)

type authority struct {
	t    *testing.T
	cert *x509.Certificate
	key  ed25519.PrivateKey
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var end = time.Date(2060, 1, 1, 0, 0, 0, 0, time.UTC)

func newAuthority(t *testing.T, name string) authority {
	key := ed25519.NewKeyFromSeed([]byte(rand.Text() + "------"))
	c := &x509.Certificate{SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: name}, NotAfter: end, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCRLSign}
	return authority{t, must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, c, c, key.Public(), key)))), key}
}

func (a authority) leaf(serial int64, points ...string) string {
	c := &x509.Certificate{SerialNumber: big.NewInt(serial), Subject: pkix.Name{CommonName: rand.Text()}, NotAfter: end, CRLDistributionPoints: points}
	return string(pkifile.CertificatePEM(must(x509.CreateCertificate(rand.Reader, c, a.cert, a.key.Public(), a.key))))
}

// crl lists each serial with its reason.
func (a authority) crl(number int64, reasons map[int64]int, extensions ...pkix.Extension) string {
	l := &x509.RevocationList{Number: big.NewInt(number), ThisUpdate: time.Unix(number, 0), NextUpdate: end, ExtraExtensions: extensions}
	for serial, reason := range reasons {
		l.RevokedCertificateEntries = append(l.RevokedCertificateEntries, x509.RevocationListEntry{SerialNumber: big.NewInt(serial), RevocationTime: l.ThisUpdate, ReasonCode: reason})
	}
	return string(must(x509.CreateRevocationList(rand.Reader, l, a.cert, a.key)))
}

type files = map[string]string

// reads requires that the outcome for a directory has want in it.
func (a authority) reads(want string, content files) {
	a.t.Helper()
	dir := a.t.TempDir()
	for name, data := range content {
		must(0, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		must(0, os.WriteFile(filepath.Join(dir, name), []byte(data), 0o600))
	}
	p, err := Read(a.t.Context(), dir, a.cert, nil, func(int, int) {})
	got := fmt.Sprint(err)
	if err == nil {
		defer p.Close()
		got = "["
		for entries, err := range p.Batches() {
			for _, e := range must(entries, err) {
				got += fmt.Sprintf("%X", e.Serial) + map[bool]string{true: fmt.Sprint(":", e.Reason)}[e.Revoked] + map[bool]string{true: "?"}[e.DER == nil] + " "
			}
		}
		got += fmt.Sprintf("] crl %d foreign %d %q %q", p.LastCRL, p.Foreign, p.LeftOut, p.Notes)
	}
	if !strings.Contains(got, want) {
		a.t.Errorf("got %s\nwant %s", got, want)
	}
}

func line(state, revocation, serial string) string {
	return state + "\t20600101000000Z\t" + revocation + "\t" + serial + "\tunknown\t/CN=a b\n"
}

func TestEasyRSALayout(t *testing.T) {
	a, other, earlier := newAuthority(t, "A"), newAuthority(t, "B"), newAuthority(t, "A")
	two := a.leaf(2)
	a.reads(`[2 3:1 4 5:2? 6:6? 7:4 8:6 ] crl 26 foreign 1 ["earlier.crt: it bears the CA's name, but another key signed it" `+
		`"index.txt line 9, serial 9: no file has the certificate" "stray.crt, serial A: it is not in index.txt"]`, files{
		"ca.crt": string(a.cert.Raw), "certs_by_serial/02.pem": two, "issued/www.crt": two, "revoked/certs_by_serial/03.crt": a.leaf(3),
		"renewed/issued/www.crt": a.leaf(4), "issued/7.crt": a.leaf(7), "issued/8.crt": a.leaf(8), "earlier.crt": earlier.leaf(9),
		"stray.crt": a.leaf(10), "other.crt": other.leaf(2), "private/ca.pem": "-----BEGIN CERTIFICATE-----", "vars": "0\x81 text",
		"crlnumber": "1A\r\n", "crl.pem": a.crl(3, map[int64]int{7: 4, 8: hold}),
		"index.txt": line("V", "", "01") + line("V", "", "02") + line("R", "260101000000Z,keyCompromise", "03") + line("E", "", "04") +
			line("R", "20260101000000Z,CAkeyTime,20250101000000Z", "05") + strings.ReplaceAll(line("R", "990101000000Z,holdInstruction,1.2.3", "06"), "\t", "  ") +
			line("V", "", "07") + line("V", "", "08") + line("V", "", "09") + "\n# the end\n",
	})
}

func TestABadLineIsNamed(t *testing.T) {
	a := newAuthority(t, "A")
	two, foreign := a.leaf(2), newAuthority(t, "B").leaf(4)
	for want, bad := range (files{
		"it has 2 fields":             "V\t20600101000000Z\n",
		`the state "S"`:               line("S", "", "03"),
		"it is marked V":              line("V", "260101000000Z", "03"),
		`"" is not a date`:            line("R", "", "03"),
		`"261301000000Z" is not`:      line("R", "261301000000Z", "03"),
		`"lost" is not a revocation`:  line("R", "260101000000Z,lost", "03"),
		`"1E+02" is not a hexadecima`: line("V", "", "1E+02"),
		"an earlier line has":         line("R", "260101000000Z", "0002"),
		"its certificate is from":     line("R", "260101000000Z", "04"),
	}) {
		a.reads("index.txt line 2: "+want, files{"2.pem": two, "4.pem": foreign, "index.txt": line("V", "", "02") + bad})
	}
}

func TestAFolderWithCRLs(t *testing.T) {
	a := newAuthority(t, "A")
	const url = "http://old.example/1.crl"
	point := der.Element(der.Constructed(0), der.Element(der.Constructed(0), der.Element(der.Primitive(6), []byte(url))))
	partition := pkix.Extension{Id: crlcodec.OIDIssuingDistributionPoint, Critical: true, Value: der.Sequence(point)}
	delta := pkix.Extension{Id: crlcodec.OIDDeltaIndicator, Critical: true, Value: []byte{2, 1, 1}}
	two := a.leaf(2)
	a.reads("[2 3 4:1 5:4? ] crl 7", files{
		"all.pem": two + a.leaf(3) + a.leaf(4), "z.crl": a.crl(5, map[int64]int{2: hold}), "last.crl": a.crl(6, map[int64]int{3: hold, 4: 1}),
		"delta.crl": a.crl(7, map[int64]int{3: removeFromCRL, 4: removeFromCRL, 5: 4}, delta),
	})
	a.reads("[2 ]", files{"2.pem": a.leaf(2, url), "1.crl": a.crl(1, nil, partition)})
	for want, content := range map[string]files{
		"2.pem: no CRL here covers it":      {"2.pem": two, "1.crl": a.crl(1, nil, partition), "delta.crl": a.crl(2, nil, delta)},
		"neither index.txt nor a CRL":       {"2.pem": two, "b.crl": newAuthority(t, "B").crl(1, nil)},
		"a.crl: the CRL bears the CA's nam": {"2.pem": two, "a.crl": newAuthority(t, "A").crl(1, nil)},
		"b.pem: it has the serial 2, and":   {"a.pem": two, "b.pem": a.leaf(2)},
		"cut.pem: ":                         {"cut.pem": two[:200]},
		"nor anything that that CA signed":  {"index.txt": line("R", "260101000000Z", "02")},
		"it has pki/index.txt, but no":      {"2.pem": two, "1.crl": a.crl(1, nil), "pki/index.txt": line("R", "260101000000Z", "02")},
		"index.txt: it is empty":            {"2.pem": two, "index.txt": ""},
		"crlnumber: ":                       {"2.pem": two, "crlnumber": "-1"},
	} {
		a.reads(want, content)
	}
}

func TestNoRevocationIsLost(t *testing.T) {
	a := newAuthority(t, "A")
	two, first, last := a.leaf(2), a.crl(1, map[int64]int{2: 1, 3: 4}), a.crl(2, nil)
	a.reads("[2:1 3:4? ]", files{"2.pem": two, "a.crl": first, "b.crl": last})
	a.reads("[2:1 3:4? ]", files{"2.pem": two, "b.crl": first, "a.crl": last})
	a.reads("2 stays on hold", files{"2.pem": two, "a.crl": a.crl(1, map[int64]int{2: hold}), "index.txt": line("V", "", "02")})
	for name, content := range (files{"last.crl": "", "crl.pem": "\n", "crl/9.der": "Not Found"}) {
		a.reads(name+": it is named like a CRL", files{"2.pem": two, "a.crl": last, name: content})
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(line("R", "260101000000Z,keyTime,20250101000000Z", "05")))
	a := newAuthority(nil, "A")
	f.Add([]byte(a.crl(1, map[int64]int{1: 1})))
	f.Fuzz(func(_ *testing.T, data []byte) {
		_, _ = parseLine(string(data))
		if l, err := parseCRL(data); err == nil {
			_ = l.each(a.cert, func(Entry) {})
		}
	})
}
