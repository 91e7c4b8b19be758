package certpath

import (
	"errors"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/testkit/e2e"
)

// federalPKI returns every certificate of the US Federal PKI samples, and settings that trust its root.
func federalPKI(tb testing.TB) (all [][]byte, c Config) {
	dir := e2e.SharedData(tb, "fpki") + "/"
	for _, file := range must(os.ReadDir(dir)) {
		all = union(all, must(pkifile.ReadCertificatesDER(dir+file.Name())))
	}
	return all, Config{
		Anchors: must(pkifile.ReadCertificatesDER(dir + "Federal_Common_Policy_CA_G2_root.pem")), Offline: true, Revocation: NoRevocation,
		Now: func() time.Time { return time.Date(2023, 11, 14, 0, 0, 0, 0, time.UTC) },
	}
}

func TestFederalPKI(t *testing.T) {
	all, c := federalPKI(t)
	c.Intermediates = all
	v := must(New(c))
	if v.pool.unreadable != nil {
		t.Error(v.pool.unreadable)
	}
	valid, longest := 0, 0
	for _, der := range all {
		result, err := v.Validate(t.Context(), Request{Certificate: der})
		if err == nil {
			valid, longest = valid+1, max(longest, len(result.Path))
		} else if e, _ := errors.AsType[*Error](err); !slices.Contains([]string{"validity", "no-path"}, e.Rule) {
			t.Error(err)
		}
	}
	t.Logf("%d of %d are valid; the longest path has %d certificates", valid, len(all), longest)
	if valid < len(all)/2 || longest < 5 {
		t.Error("paths through the bridge were not found")
	}
}

// BenchmarkFederalPKI times one validation, averaged over every certificate. Cold includes parsing the whole mesh
// and starts with no signature cached.
func BenchmarkFederalPKI(b *testing.B) {
	all, c := federalPKI(b)
	c.Intermediates = all
	warm := must(New(c))
	for name, validator := range map[string]func() *Validator{
		"cold": func() *Validator { return must(New(c)) },
		"warm": func() *Validator { return warm },
	} {
		b.Run(name, func(b *testing.B) {
			var worst time.Duration
			for i := 0; b.Loop(); i++ {
				start := time.Now()
				if _, err := validator().Validate(b.Context(), Request{Certificate: all[i%len(all)]}); errors.Is(err, ErrTooComplex) {
					b.Fatal(err)
				}
				worst = max(worst, time.Since(start))
			}
			b.ReportMetric(worst.Seconds()*1000, "worst-ms")
		})
	}
}
