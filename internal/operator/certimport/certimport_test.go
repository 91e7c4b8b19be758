package certimport

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"log/slog"
	"math/big"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/crl"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/pki/oldca"
	"github.com/epassca/epassca/internal/protocol/certkind"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/blocklist"
	"github.com/epassca/epassca/internal/testkit/catest"
)

type rig struct {
	*testing.T
	Importer
	fixture *catest.Fixture
	root    *x509.Certificate
	key     crypto.Signer
}

func newRig(t *testing.T, edit func(*x509.Certificate)) *rig {
	t.Parallel()
	f := catest.Blank(t)
	root, key := f.OldRoot(t, []byte("old"), edit)
	catest.Must(t, f.Adopt(t, root))
	return &rig{t, Importer{CA: f.CA, Store: store.Restrict(f.Store), Config: f.Config, Memory: new(Memory), Actor: "one"}, f, root, key}
}

func (r *rig) must(err error) { r.Helper(); catest.Must(r.T, err) }

func (r *rig) refuses(want string, err error) {
	r.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		r.Errorf("got %v, want %q", err, want)
	}
}

func (r *rig) entry(serial int64, t x509.Certificate) oldca.Entry {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	r.must(err)
	t.SerialNumber, t.NotBefore, t.NotAfter = big.NewInt(serial), r.root.NotBefore, r.root.NotAfter
	der, err := x509.CreateCertificate(rand.Reader, &t, r.root, key.Public(), r.key)
	r.must(err)
	return oldca.Entry{Serial: t.SerialNumber, Source: "file", DER: der}
}

func (r *rig) leaf(serial int64) oldca.Entry { return r.entry(serial, x509.Certificate{}) }

func revoked(e oldca.Entry, reason ca.Reason) oldca.Entry {
	e.Revoked, e.RevokedAt, e.Reason = true, time.Now().Add(-time.Hour), int(reason)
	return e
}

func missing(serial *big.Int) oldca.Entry {
	return oldca.Entry{Serial: serial, Source: "line", NotAfter: time.Now().AddDate(1, 0, 0)}
}

func batch(entries ...oldca.Entry) Batch { return Batch{entries} }

func (r *rig) check(entries ...oldca.Entry) error {
	_, err := r.Check(r.Context(), batch(entries...))
	return err
}

func (r *rig) commit(b Batch) error {
	_, err := r.Commit(r.Context(), b)
	return err
}

func (r *rig) plan(batches ...Batch) Plan {
	p := Plan{LastCRL: new(big.Int)}
	for _, b := range batches {
		checked, err := r.Check(r.Context(), b)
		r.must(err)
		p.Batches = append(p.Batches, checked.Summary)
	}
	return p
}

func (r *rig) run(entries ...oldca.Entry) {
	r.Helper()
	r.must(r.Begin(r.Context(), r.plan(batch(entries...))))
	r.must(r.commit(batch(entries...)))
}

func (r *rig) set(e oldca.Entry, reason ca.Reason) error {
	_, _, err := r.CA.SetStatus(r.Context(), store.SerialOf(e.Serial), reason)
	return err
}

func (r *rig) is(e oldca.Entry, want string) {
	r.Helper()
	s, err := r.Store.Status(r.Context(), store.SerialOf(e.Serial))
	got := "good"
	if errors.Is(err, store.ErrNotFound) {
		got = "unknown"
	} else if r.must(err); s.Revoked() {
		got = ca.Reason(s.Revocation.Reason).String()
	}
	if got != want {
		r.Errorf("%X is %s, want %s", e.Serial, got, want)
	}
}

func TestARepeatOnlyAddsRevocations(t *testing.T) {
	r := newRig(t, nil)
	ours, theirs, released, worse, final := r.leaf(1), r.leaf(2), r.leaf(3), r.leaf(4), r.leaf(5)
	r.run(ours, theirs, revoked(released, ca.CertificateHold), revoked(worse, ca.Superseded), revoked(final, ca.KeyCompromise))
	r.must(errors.Join(r.set(ours, ca.Superseded), r.set(released, ca.RemoveFromCRL)))
	r.run(ours, revoked(theirs, ca.Superseded), revoked(released, ca.CertificateHold), revoked(worse, ca.KeyCompromise), revoked(final, ca.CertificateHold))
	r.is(ours, "superseded")
	r.is(theirs, "superseded")
	r.is(released, "good")
	r.is(worse, "keyCompromise")
	r.is(final, "keyCompromise")
}

func TestAStandInStaysRevokedAndItsKeyIsBlockedOnceFound(t *testing.T) {
	r := newRig(t, nil)
	held, stolen := r.leaf(1), r.leaf(2)
	epoch := revoked(missing(stolen.Serial), ca.KeyCompromise)
	epoch.RevokedAt = time.Unix(0, 0)
	r.run(revoked(missing(held.Serial), ca.CertificateHold), epoch)
	r.is(stolen, "keyCompromise")
	r.refuses("cannot be released", r.set(held, ca.RemoveFromCRL))
	r.run(held, stolen)
	r.is(held, "certificateHold")
	cert, err := x509.ParseCertificate(stolen.DER)
	r.must(err)
	r.refuses("compromised key", blocklist.Check(t.Context(), r.Store, cert.PublicKey))
}

func TestOnlyTheNextBatchOfOnesOwnPlanIsTaken(t *testing.T) {
	r := newRig(t, nil)
	first, second := batch(r.leaf(1)), batch(r.leaf(2))
	const refusal = "not the next batch"
	r.refuses(refusal, r.commit(first))
	understated := r.plan(first)
	understated.Batches[0].Good = 0
	r.must(r.Begin(t.Context(), understated))
	r.refuses(refusal, r.commit(first))
	r.must(r.Begin(t.Context(), r.plan(first, second)))
	r.refuses(refusal, r.commit(second))
	other := *r
	other.Actor = "two"
	r.refuses(refusal, other.commit(first))
	r.must(r.commit(first))
	r.fixture.Advance(25 * time.Hour)
	r.refuses(refusal, r.commit(second))
	r.is(second.Entries[0], "unknown")
	r.refuses("20 bytes", Plan{Batches: []Summary{{}}, LastCRL: new(big.Int).Lsh(big.NewInt(1), 159)}.Check())
}

func TestAnInterruptedImportLeavesNoCRL(t *testing.T) {
	r := newRig(t, func(c *x509.Certificate) { c.MaxPathLen, c.MaxPathLenZero = 0, true })
	publisher, err := crl.New(t.Context(), r.CA, r.Store, r.Config, slog.New(slog.DiscardHandler))
	r.must(err)
	first, second := batch(revoked(r.leaf(1), ca.Superseded)), batch(revoked(r.leaf(2), ca.Superseded))
	r.must(r.Begin(t.Context(), r.plan(first, second)))
	r.must(r.commit(first))
	r.is(first.Entries[0], "superseded")
	r.refuses("there is no CRL", publisher.Publish(t.Context(), "issuing-1-full"))
	r.refuses("there is no CRL", publisher.Publish(t.Context(), "issuing-1-p0"))
	r.must(r.commit(second))
	r.must(publisher.Publish(t.Context(), "issuing-1-full"))
	if f, err := publisher.File(t.Context(), "issuing-1-full"); err != nil || f.Entries != 2 {
		t.Errorf("the full CRL lacks the import: %v", err)
	}
}

func TestWhatIsRefused(t *testing.T) {
	r := newRig(t, nil)
	r.run(r.leaf(1))
	r.refuses("taken by a different certificate", r.check(r.leaf(1)))
	r.refuses("taken by a different certificate", r.check(revoked(missing(r.fixture.Issue(t).SerialNumber), ca.Superseded)))
	r.refuses("taken by a different certificate", r.check(revoked(missing(r.CA.Issuer("issuing-1").Certificate.SerialNumber), ca.Superseded)))
	damaged, renumbered := r.leaf(2), r.leaf(2)
	damaged.DER[len(damaged.DER)-1]++
	renumbered.Serial = big.NewInt(3)
	for range 2 { // a failure is not remembered as a success
		r.refuses("did not sign it", r.check(damaged))
	}
	r.refuses("another serial", r.check(renumbered))
	r.refuses("malformed", r.check(missing(big.NewInt(2))))
	r.refuses("longer than 20 bytes", r.check(revoked(missing(new(big.Int).Lsh(big.NewInt(1), 160)), 0)))
	r.refuses("cannot be revoked for", r.check(revoked(r.leaf(2), 7)))

	mbun := strings.Repeat("ab", 16)
	r.must(r.CA.Commit(t.Context(), &store.Change{
		Accounts: []store.Account{{Key: []byte("key"), MBUNs: []string{mbun}, Sealed: []byte("x")}}, Audit: []audit.Entry{{Action: "test"}},
	}))
	serial, _ := new(big.Int).SetString(mbun, 16)
	r.refuses("MBUN", r.check(revoked(missing(serial), 0)))
}

func TestLookalikesAreTakenOnlyAsRevoked(t *testing.T) {
	r := newRig(t, nil)
	name := func(s string) []byte {
		der, err := dn.Parse(s)
		r.must(err)
		return der
	}
	const signs = x509.KeyUsageDigitalSignature
	for want, c := range map[string]x509.Certificate{
		"an epass":            {RawSubject: name("/O=Test/OU=epass/CN=" + strings.Repeat("ab", 16)), KeyUsage: signs},
		"a program's":         {RawSubject: name("/O=Test/OU=programs/CN=tax"), KeyUsage: signs, URIs: []*url.URL{{Scheme: "https", Host: "tax.example"}}},
		"the appliance's":     {UnknownExtKeyUsage: certkind.EpassPurposes()[:1]},
		"the appliance's own": {Subject: pkix.Name{CommonName: ca.ListenerName}},
		"one of":              {RawSubject: name("/O=Test/CN=Sub"), IsCA: true, BasicConstraintsValid: true},
	} {
		e := r.entry(1, c)
		r.refuses("would pass for "+want, r.check(e))
		r.refuses("would pass for "+want, r.check(revoked(e, ca.CertificateHold)))
		r.must(r.check(revoked(e, ca.Superseded)))
	}
	r.must(r.check(r.entry(1, x509.Certificate{RawSubject: name("/O=Test/OU=VPN/CN=Sub"), IsCA: true, BasicConstraintsValid: true})))
}

func TestAnEarlierAppliancesPartitionKeepsItsRevocations(t *testing.T) {
	r := newRig(t, func(c *x509.Certificate) { c.MaxPathLen, c.MaxPathLenZero = 0, true })
	lost := revoked(missing(big.NewInt(2)), ca.Superseded)
	lost.Source = "old/issuing-1-full.crl"
	r.refuses("which partition", r.check(lost))
	lost.Point = r.CA.CRLURL("issuing-1-p10000")
	r.refuses("the highest", r.check(lost))
	lost.Point = r.CA.CRLURL("issuing-1-p3")
	r.run(revoked(r.entry(1, x509.Certificate{CRLDistributionPoints: []string{lost.Point}}), ca.Superseded), lost)
	publisher, err := crl.New(t.Context(), r.CA, r.Store, r.Config, slog.New(slog.DiscardHandler))
	r.must(err)
	r.must(publisher.Publish(t.Context(), "issuing-1-p3"))
	if f, err := publisher.File(t.Context(), "issuing-1-p3"); err != nil || f.Entries != 2 {
		t.Errorf("got %+v, %v", f, err)
	}
}

func TestAnOldResponderIsNamed(t *testing.T) {
	r := newRig(t, nil)
	p := r.plan(batch(r.leaf(1), revoked(r.entry(0xAB, x509.Certificate{ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning}}), ca.Superseded)))
	if got := p.Total().Warning(); !strings.HasSuffix(got, ": AB (until "+r.root.NotAfter.Format(time.DateOnly)+").") {
		t.Errorf("the warning is %q", got)
	}
	r.must(p.Check())
	p.Batches[0].Responders = " none, so approve"
	r.refuses("a plan has", p.Check())
}
