package program

import (
	"errors"
	"os"
	"testing"
)

// FuzzVerifyEvidence starts from a receipt in the first format, which every later release has to verify, on any date.
func FuzzVerifyEvidence(f *testing.F) {
	roots, receipt := must(ReadCertificates("testdata/root.pem")), string(must(os.ReadFile("testdata/receipt-v1.jws")))
	genuine := must(VerifyEvidence(f.Context(), receipt, roots))
	if genuine.PID != "T-0001" || genuine.Value("street") != "42 Demonstration Drive" || genuine.Subject != "a261c0f5889104426db30b07e4eff9f4" {
		f.Fatalf("the receipt reads %+v", genuine)
	}
	for _, seed := range []string{receipt, receipt[:len(receipt)/2], "", "....", "e30.e30."} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		e, err := VerifyEvidence(t.Context(), text, roots)
		if err != nil && !errors.Is(err, ErrBadEvidence) {
			t.Errorf("a refusal of another kind: %v", err)
		} else if err == nil && (e.PID != genuine.PID || e.ID != genuine.ID || !e.Time.Equal(genuine.Time)) {
			t.Errorf("altered evidence verifies: %+v", e)
		}
	})
}
