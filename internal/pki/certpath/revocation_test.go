package certpath

import (
	"bytes"
	"encoding/json"
	"errors"
	"math/big"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/pki/der"
	"github.com/epassca/epassca/internal/pki/ocspcodec"
)

const (
	isRevoked   = "certificate-revoked"
	unavailable = "status-unavailable"
)

// hierarchy returns an issuing CA, and a check that always has its certificate and the root's CRL.
func hierarchy(t *testing.T) (root, ca *party, check func(string, *party, ...any) *Result) {
	root = newRoot()
	ca = root.ca("/CN=CA")
	inner, arl := checker(t, root, Config{}), root.crl()
	return root, ca, func(want string, target *party, inputs ...any) *Result {
		t.Helper()
		return inner(want, target, append(inputs, ca, arl)...)
	}
}

func TestCompleteCRLs(t *testing.T) {
	root, ca, check := hierarchy(t)
	ee, other := ca.issue("/CN=EE"), ca.issue("/CN=Other")
	forged := *ca
	forged.key = root.key
	check("valid", ee, ca.crl(other.as(1)))
	check("keyCompromise", ee, ca.crl(other.as(4), ee.as(1)))
	check(unavailable, ee)
	check(unavailable, ee, forged.crl())
	if got := check("valid", ee, ca.crl(), forged.crl(2, ee.as(1)), crlDER("junk"), other.crl(ee.as(1)), ca.crl(unknownCritical)).Warnings; len(got) != 3 {
		t.Errorf("warnings %q", got)
	}
	check("lapsed", ee, ca.crl(lapsed))
	check("lapsed at 1999", ee, ca.crl(period{time.Date(1998, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(1999, 1, 1, 0, 0, 0, 0, time.UTC)}))
	check("issued later", ee, ca.crl(future))
	check("no nextUpdate", ee, ca.crl(period{epoch}))
	check("unknown critical", ee, ca.crl(unknownCritical))
	check("unknown critical", ee, ca.crl(other.as(1, unknownCritical)))
	check(isRevoked, ee, ca.crl(2), ca.crl(lapsed, ee.as(1)))
	check(isRevoked, ee, ca.crl(), ca.crl(2, future, ee.as(1)))
	check("/CN=CA (serial", ee, ca.crl(), root.crl(ca.as(2)))

	check("certificateHold", ee, ca.crl(1), ca.crl(2, ee.as(ReasonHold)))
	check("valid", ee, ca.crl(2), ca.crl(1, ee.as(ReasonHold)))
	check("certificateHold", ee, ca.crl(1), ca.crl(2, lapsed, ee.as(ReasonHold)))
	check("valid", ee, ca.crl(1), ca.crl(2, lapsed, ee.as(ReasonHold)), ca.crl(3))
	check("certificateHold", ee, forged.crl(2, ca.authority()), ca.crl(1, ee.as(ReasonHold)))

	long := new(big.Int).Lsh(big.NewInt(0x7f), 152)
	for _, pair := range [][2]*big.Int{{big.NewInt(-1), big.NewInt(255)}, {long, new(big.Int).Add(long, big.NewInt(1))}} {
		gone, kept := ca.issue("/CN=EE", pair[0]), ca.issue("/CN=EE", pair[1])
		check(isRevoked, gone, ca.crl(gone.as(1)))
		check("valid", kept, ca.crl(gone.as(1)))
		if got := check("valid", gone, ca.crl(kept.as(1))).Path[0].Serial; got.Cmp(pair[0]) != 0 {
			t.Errorf("serial %v read as %v", pair[0], got)
		}
	}
}

func TestCRLScopes(t *testing.T) {
	_, ca, check := hierarchy(t)
	scoped := func(fields ...[]byte) ext { return is(oidIssuingPoint, fields...) }
	one, two := fullName(uri("http://ca.example/1")), fullName(uri("http://ca.example/2"))
	ee, sub := ca.issue("/CN=EE", point(one)), ca.ca("/CN=Sub")
	check("valid", ee, ca.crl(scoped(one, flag(1))))
	check("valid", ee, ca.crl(scoped(fullName(uri("HTTP://CA.example/1")))))
	check("valid", ee, ca.crl())
	check("does not cover", ee, ca.crl(scoped(two)))
	check("does not cover", sub, ca.crl(scoped(one)))
	check("valid", sub, ca.crl(scoped(fullName(dirName("/CN=CA")))))
	check("does not cover", sub, ca.crl(scoped(flag(1))))
	check("valid", sub, ca.crl(scoped(flag(2))))
	check("does not cover", ee, ca.crl(scoped(flag(2))))
	check("does not cover", ee, ca.crl(scoped(flag(5))))
	check(isRevoked, ee, ca.crl(), ca.crl(scoped(one), ee.as(1)))

	relative, full := relativeName("/CN=CRL1"), fullName(dirName("/CN=CA/CN=CRL1"))
	for _, names := range [][2][]byte{{relative, relative}, {relative, full}, {full, relative}} {
		ee := ca.issue("/CN=EE", point(names[0]))
		check("valid", ee, ca.crl(scoped(names[1])))
		check(isRevoked, ee, ca.crl(scoped(names[1]), ee.as(1)))
		check("does not cover", ee, ca.crl(scoped(relativeName("/CN=CRL2"))))
	}

	compromise, rest := scoped(one, bits(der.Primitive(3), 0x60)), scoped(one, bits(der.Primitive(3), 0x9f, 0x80))
	check("valid", ee, ca.crl(compromise), ca.crl(rest))
	check("only some reasons", ee, ca.crl(rest))
	check(isRevoked, ee, ca.crl(compromise, ee.as(1)), ca.crl(rest))
	check(isRevoked, ee, ca.crl(compromise), ca.crl(rest, ee.as(3)))
	check("only some reasons", ca.issue("/CN=EE", point(one, bits(der.Primitive(1), 0x60))), ca.crl(scoped(one)))
}

func TestSeparateCRLKeys(t *testing.T) {
	root, ca, check := hierarchy(t)
	ee, signer := ca.issue("/CN=EE"), root.issue("/CN=CA", crlSignOnly)
	check("valid", ee, signer, signer.crl())
	check(isRevoked, ee, signer, signer.crl(ee.as(1)))
	check(unavailable, ee, signer.crl())
	check("its signer /CN=CA", ee, signer, signer.crl(), root.crl(signer.as(1)))
	for _, unfit := range []*party{root.issue("/CN=CA", certSignOnly), root.issue("/CN=CA")} {
		check("lacks cRLSign", ee, unfit, unfit.crl())
	}

	// A namesake under another CA does not speak for the issuer.
	stranger := root.ca("/CN=Stranger")
	namesake := stranger.ca("/CN=CA")
	check(unavailable, ee, stranger, stranger.crl(), namesake, namesake.crl())

	// A self-issued key needs its own status from the key that certified it.
	own := fullName(dirName("/CN=self-issued"))
	ownCRL := ca.crl(is(oidIssuingPoint, own))
	for _, second := range []*party{ca.issue("/CN=CA", crlSignOnly, point(own)), ca.ca("/CN=CA", point(own))} {
		check("valid", ee, second, ownCRL, second.crl())
		check(isRevoked, ee, second, ownCRL, second.crl(ee.as(1)))
		check(unavailable, ee, second, second.crl())
		check(unavailable, ee, second, ca.crl(is(oidIssuingPoint, own), second.as(1)), second.crl())
	}
}

func TestRollover(t *testing.T) {
	old, next := newRoot(), newRoot()
	newWithOld, oldWithNew := old.ca("/CN=Root", keyOf(next)), next.ca("/CN=Root", keyOf(old))
	first, second := old.ca("/CN=CA"), next.ca("/CN=CA")
	arl := is(oidIssuingPoint, flag(2))
	for _, anchor := range []*party{old, next} {
		for _, ca := range []*party{first, second} {
			ee := ca.issue("/CN=EE")
			all := []any{old, next, newWithOld, oldWithNew, first, second, old.crl(arl), next.crl(arl), first.crl(), second.crl()}
			checker(t, anchor, Config{})("valid", ee, all...)
			checker(t, anchor, Config{})(isRevoked, ee, append(all, ca.crl(2, ee.as(1)))...)
		}
	}
	check, ee := checker(t, old, Config{}), second.issue("/CN=EE")
	check(unavailable, ee, newWithOld, second, next.crl(arl), second.crl())
	check(isRevoked, ee, newWithOld, second, old.crl(arl, newWithOld.as(1)), next.crl(arl), second.crl())
	check("valid", oldWithNew, newWithOld, old.crl(arl))
}

func TestARevokedCrossCertificateIsBypassed(t *testing.T) {
	root, ca, check := hierarchy(t)
	ee, bridge := ca.issue("/CN=EE"), root.ca("/CN=Bridge")
	result := check("valid", ee, root.crl(ca.as(4)), bridge, bridge.crl(), bridge.ca("/CN=CA", keyOf(ca)), ca.crl())
	if len(result.Path) != 4 {
		t.Errorf("the path has %d certificates", len(result.Path))
	}
}

func TestIndirectCRLs(t *testing.T) {
	root, ca, check := hierarchy(t)
	signer := root.issue("/CN=Lists", crlSignOnly)
	ee := ca.issue("/CN=EE", point(crlIssuer("/CN=Lists")))
	indirect, of := is(oidIssuingPoint, flag(4)), func(name string) ext { return is(oidCertificateIssuer, dirName(name)) }
	check("valid", ee, signer, signer.crl(indirect))
	check(unavailable, ee, signer, signer.crl())
	check(unavailable, ca.issue("/CN=EE"), signer, signer.crl(indirect))
	check("valid", ee, signer, signer.crl(indirect, ee.as(1)))
	check(isRevoked, ee, signer, signer.crl(indirect, ee.as(1), ee.as(1, of("/CN=CA"))))
	check(isRevoked, ee, signer, signer.crl(indirect, signer.as(1, of("/CN=CA")), ee.as(1)))
	check("valid", ee, signer, signer.crl(indirect, ca.as(1, of("/CN=CA")), ca.as(1, of("/CN=Other")), ee.as(1)))
	check("not an indirect CRL", ee, ca.crl(ca.as(1, of("/CN=Other")), ee.as(1)))

	// The signer's own status is on its own CRL, by its CA's word.
	there := point(relativeName("/CN=1"), crlIssuer("/CN=Lists"))
	signer, ee = ca.issue("/CN=Lists", crlSignOnly, there), ca.issue("/CN=EE", there)
	indirect = is(oidIssuingPoint, fullName(dirName("/CN=Lists/CN=1")), flag(4))
	check("valid", ee, signer, signer.crl(indirect))
	check(isRevoked, ee, signer, signer.crl(indirect, ee.as(1, of("/CN=CA"))))
	check(unavailable, ee, signer, signer.crl(indirect, signer.as(1, of("/CN=CA"))))
}

func TestDeltaCRLs(t *testing.T) {
	root, ca, check := hierarchy(t)
	ee := ca.issue("/CN=EE")
	held, released := ee.as(ReasonHold), ee.as(reasonRemove)
	forged := *ca
	forged.key = root.key
	check("valid", ee, ca.crl(1), ca.crl(5, deltaOf(1)))
	check("no complete CRL", ee, ca.crl(5, deltaOf(1)))
	check(isRevoked, ee, ca.crl(1, ee.as(1)), ca.crl(5, deltaOf(1)))
	check(isRevoked, ee, ca.crl(1), ca.crl(5, deltaOf(1), ee.as(1)))
	check("keyCompromise", ee, ca.crl(1, held), ca.crl(5, deltaOf(1), ee.as(1)))
	check("certificateHold", ee, ca.crl(1), ca.crl(5, deltaOf(1), held))
	check("certificateHold", ee, ca.crl(1, lapsed, held), ca.crl(5, deltaOf(1)))
	check("valid", ee, ca.crl(1, held), ca.crl(5, deltaOf(1), released))
	check("valid", ee, ca.crl(1), ca.crl(4, deltaOf(1), held), ca.crl(5, deltaOf(1), released))
	check("valid", ee, ca.crl(1), ca.crl(5, deltaOf(1), released))
	check("certificateHold", ee, ca.crl(6, held), ca.crl(5, deltaOf(1), released))
	check("certificateHold", ee, ca.crl(1, held), ca.crl(4, deltaOf(1), released), ca.crl(5, deltaOf(1), held))
	check("certificateHold", ee, ca.crl(1, held), forged.crl(5, deltaOf(1), released, ca.authority()))
	check("certificateHold", ee, ca.crl(1, held), ca.crl(5, deltaOf(1), released, is(oidIssuingPoint, flag(1))))
	check("valid", ee, ca.crl(2, lapsed), ca.crl(5, deltaOf(1)))
	check("lapsed", ee, ca.crl(1, lapsed), ca.crl(5, deltaOf(2)))
	check("lapsed", ee, ca.crl(1, lapsed), ca.crl(5, deltaOf(1), lapsed))
}

func TestOCSPResponses(t *testing.T) {
	root, ca, check := hierarchy(t)
	ee, delegate := ca.issue("/CN=EE"), ca.responder(noCheck)
	stale := func(s *ocspcodec.Single, _ *ocspcodec.Request) { s.ThisUpdate, s.NextUpdate = lapsed[0], lapsed[1] }
	if result := check("valid", ee, delegate.answer(ca, ee, ocspcodec.Good)); result.Path[0].Status != SourceOCSP || result.Path[1].Status != SourceCRL {
		t.Errorf("sources %v", result.Path)
	}
	check("valid", ee, ca.answer(ca, ee, ocspcodec.Good))
	check("does not know", ee, ca.answer(ca, ee, ocspcodec.Unknown))
	check("lapsed", ee, ca.answer(ca, ee, ocspcodec.Good, stale))
	check(unavailable, ee, ca.answer(ca, delegate, ocspcodec.Good))
	check("not authentic", ee, ee.answer(ca, ee, ocspcodec.Good))
	check("not authentic", ee, root.responder(noCheck).answer(ca, ee, ocspcodec.Good))
	check(isRevoked, ee, ca.crl(), delegate.answer(ca, ee, ocspcodec.Revoked))
	check(isRevoked, ee, ca.crl(), delegate.answer(ca, ee, ocspcodec.Revoked, stale))
	check(isRevoked, ee, ca.crl(ee.as(1)), delegate.answer(ca, ee, ocspcodec.Good))

	where := fullName(uri("http://ca.example/responders"))
	checked := ca.responder(point(where))
	good := checked.answer(ca, ee, ocspcodec.Good)
	check("valid", ee, good, ca.crl(is(oidIssuingPoint, where)))
	check("the OCSP responder /CN=Responder", ee, good)
	check("was revoked", ee, good, ca.crl(is(oidIssuingPoint, where), checked.as(1)))
	check("valid", ee, ca.responder().answer(ca, ee, ocspcodec.Good))
}

func TestARevocationIsTyped(t *testing.T) {
	root := newRoot()
	ee := root.issue("/CN=EE")
	_, err := trusting(root, Config{}).Validate(t.Context(), request(ee, root.crl(ee.as(4))))
	e, _ := errors.AsType[*Error](err)
	if !errors.Is(err, ErrRevoked) || errors.Is(err, ErrStatusUnavailable) ||
		e.Reason != 4 || !e.RevokedAt.Equal(revocationTime) || !bytes.Equal(e.Certificate.Raw, ee.der) {
		t.Errorf("got %+v", e)
	}
}

func TestAStoredProofHoldsYearsLater(t *testing.T) {
	root, ca, check := hierarchy(t)
	ee, signer := ca.issue("/CN=EE"), root.issue("/CN=CA", crlSignOnly)
	var proof Proof
	if err := json.Unmarshal(must(json.Marshal(check("valid", ee, signer, signer.crl(), root.ca("/CN=Unused")).Proof)), &proof); err != nil {
		t.Fatal(err)
	}
	later := trusting(root, Config{Now: func() time.Time { return epoch.AddDate(20, 0, 0) }})
	if _, err := later.Replay(t.Context(), proof); err != nil || len(proof.Certificates) != 3 || len(proof.CRLs) != 2 {
		t.Errorf("%d certificates, %d CRLs: %v", len(proof.Certificates), len(proof.CRLs), err)
	}
	proof.CRLs = proof.CRLs[:1]
	if _, err := later.Replay(t.Context(), proof); !errors.Is(err, ErrStatusUnavailable) {
		t.Errorf("without a CRL: %v", err)
	}
	proof.Version++
	if _, err := later.Replay(t.Context(), proof); err == nil || errors.Is(err, ErrStatusUnavailable) {
		t.Errorf("of a newer version: %v", err)
	}
}

// FuzzInputs checks that nothing but the signed originals makes a path valid.
func FuzzInputs(f *testing.F) {
	root := newRoot()
	ca := root.ca("/CN=CA", permit(dns("a.example")), policies(anyPolicy), is(oidPolicyMappings, seq(oid(policy(1)), oid(policy(2)))))
	ee := ca.issue("/CN=EE", point(relativeName("/CN=1")), is(oidSubjectAltName, dns("a.example")), access(oidAuthorityAccess, oidOCSP, "http://a.example"))
	list := ca.crl(is(oidIssuingPoint, relativeName("/CN=1"), flag(4)), root.as(1, is(oidCertificateIssuer, dirName("/CN=X"))))
	f.Add(ee.der, ca.der, []byte(list))
	v, arl := trusting(root, Config{Offline: true}), root.crl()
	f.Fuzz(func(t *testing.T, target, intermediate, crl []byte) {
		_, err := v.Validate(t.Context(), Request{Certificate: target, Intermediates: [][]byte{intermediate}, CRLs: [][]byte{crl, arl}})
		if err == nil && !bytes.Equal(target, ca.der) && (!bytes.Equal(target, ee.der) || !bytes.Equal(intermediate, ca.der) || !bytes.Equal(crl, list)) {
			t.Fatal("a changed input was accepted")
		}
	})
}

// BenchmarkLargeCRL times reading, authenticating and searching a CRL of a million entries.
func BenchmarkLargeCRL(b *testing.B) {
	root := newRoot()
	var entries listed
	for i := range int64(1_000_000) {
		entries = append(entries, (&party{serial: new(big.Int).Lsh(big.NewInt(i+1), 100)}).as(1)...)
	}
	ee := root.issue("/CN=EE")
	v, req := trusting(root, Config{}), request(ee, root.crl(entries, ee.as(1)))
	b.ReportAllocs()
	for b.Loop() {
		if _, err := v.Validate(b.Context(), req); !errors.Is(err, ErrRevoked) {
			b.Fatal(err)
		}
	}
}
