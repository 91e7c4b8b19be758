package ca_test

import (
	"bytes"
	"crypto/x509"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/base/period"
	"github.com/epassca/epassca/internal/pki/ceremony"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/catest"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func warnings(t *testing.T, f *catest.Fixture) string {
	t.Helper()
	lines, err := f.CA.Warnings(t.Context())
	must(t, err)
	return strings.Join(lines, "\n")
}

// TestEveryEpassGetsItsFiveYears runs an appliance for 32 years, doing only what status asks for.
func TestEveryEpassGetsItsFiveYears(t *testing.T) {
	t.Parallel()
	// Few responder renewals, which are not what this is about.
	f := catest.New(t, func(o *ca.Options) { o.Config.OCSP.ResponderValidity = period.Years(20) })
	key, first, rolledRoots := named(t, "a").PublicKey, f.CA.Anchors()[0], 0
	for range 32 * 365 / 25 {
		f.Advance(25 * day)
		must(t, f.CA.Maintain(t.Context()))
		if text := warnings(t, f); strings.Contains(text, "rollover root") {
			_, err := f.CA.RollRoot(t.Context(), ca.RootRollover{}, nil)
			must(t, err)
			rolledRoots++
		} else if text != "" {
			t.Fatalf("%s: %s", f.CA.Now(), text)
		}
		c, err := f.CA.SignEpass(t.Context(), "00", key)
		must(t, err)
		cert := parse(t, c.DER)
		if !cert.NotAfter.Equal(cert.NotBefore.AddDate(5, 0, 0)) {
			t.Fatalf("%s gave an epass from %s to %s", c.Issuer, cert.NotBefore, cert.NotAfter)
		}
		if f.CA.Now().Before(first.NotAfter) {
			must(t, verify(f, cert, c.Issuer, first))
		}
	}
	if rolledRoots != 2 || f.CA.Issuer("issuing-7") == nil || f.CA.Issuer("issuing-8") != nil {
		t.Errorf("%d root rollovers, and the CAs %v", rolledRoots, f.CA.Issuers())
	}
}

func TestRolloversBreakNoCertificate(t *testing.T) {
	t.Parallel()
	catest.Check(t, 3, func(rt *rapid.T) {
		f := catest.New(t)
		issuers := map[*x509.Certificate]string{}
		for range 10 {
			var err error
			switch rapid.IntRange(0, 4).Draw(rt, "step") {
			case 0, 1:
				_, err = f.CA.RollRoot(t.Context(), ca.RootRollover{}, nil)
			case 2, 3:
				_, err = f.CA.RollIssuing(t.Context(), false)
			default:
				f.Advance(20 * day)
				f.Reopen(t)
			}
			must(t, err)
			current, err := f.CA.Current()
			must(t, err)
			issuers[f.Issue(t)] = current.Name
		}
		for cert, issuer := range issuers {
			for _, root := range f.CA.Anchors() {
				if err := verify(f, cert, issuer, root); err != nil {
					rt.Fatalf("%s under %s: %v", issuer, root.Subject, err)
				}
			}
		}
	})
}

func TestClockThatJumpedAheadLeavesAnIssuer(t *testing.T) {
	t.Parallel()
	f := catest.New(t)
	f.Advance(7 * year)
	must(t, f.CA.Maintain(t.Context()))
	f.Advance(-7 * year)
	must(t, f.CA.Maintain(t.Context()))
	current, err := f.CA.Current()
	must(t, err)
	if f.CA.Issuer("issuing-2") == nil || current.Name != "issuing-1" || current.Responder.NotBefore.After(f.CA.Now()) {
		t.Errorf("%s is current, with a responder from %s", current.Name, current.Responder.NotBefore)
	}
}

func TestOfflineRoot(t *testing.T) {
	t.Parallel()
	safe := softhsmtest.Open(t)
	f := catest.New(t, func(o *ca.Options) { o.RootToken = safe })
	f.Reopen(t)
	for _, step := range []struct {
		after time.Duration
		want  string
	}{
		{80 * day, ""}, {20 * day, "the OCSP responder of root-1 expires"}, {4*year + 100*day, "run 'epassca ca rollover issuing'"},
	} {
		f.Advance(step.after)
		must(t, f.CA.Maintain(t.Context()))
		if got := warnings(t, f); !strings.Contains(got, step.want) || (got == "") != (step.want == "") {
			t.Errorf("warnings %q, want %q", got, step.want)
		}
	}

	request := func() ceremony.Request {
		out, err := f.CA.RollIssuing(t.Context(), true)
		must(t, err)
		return *out.Ceremony
	}
	sign := func(r ceremony.Request) ceremony.Result {
		result, err := ceremony.Sign(safe, r)
		must(t, err)
		return result
	}
	one, other := request(), request()
	swapped, short := one, sign(one)
	swapped.Items, short.Signatures = other.Items, nil
	for _, result := range []ceremony.Result{sign(swapped), short} {
		_, err := f.CA.ImportCeremony(t.Context(), result)
		refused(t, err, "bad-ceremony", "signature")
	}
	_, err := f.CA.ImportCeremony(t.Context(), sign(one))
	must(t, err)
	_, err = f.CA.ImportCeremony(t.Context(), sign(other))
	refused(t, err, "ceremony-outdated", "issuing-2")
	must(t, f.CA.CancelCeremony(t.Context(), other.ID))
	signed, _, err := f.Store.Certificates(t.Context(), store.Query{Profile: "issuing", OnlyRevoked: true})
	must(t, err)
	if len(signed) != 1 || !bytes.Equal(parse(t, signed[0].DER).RawTBSCertificate, other.Items[0].TBS) {
		t.Errorf("what the root signed in vain is not revoked: %v", signed)
	}

	// The root signs nothing that it cannot show in full.
	tbs := one.Items[0].TBS
	leaf := f.Issue(t).RawTBSCertificate
	for _, bad := range [][]byte{[]byte("anything"), append(tbs[:len(tbs):len(tbs)], 0x05, 0), leaf} {
		one.Items[0].TBS = bad
		_, err := ceremony.Sign(safe, one)
		refused(t, err, "bad-ceremony", "cannot be signed")
	}
}
