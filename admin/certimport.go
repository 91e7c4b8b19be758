package admin

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"maps"
	"math/big"
	"runtime/debug"
	"slices"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/operator/adminapi"
	"github.com/epassca/epassca/internal/operator/certimport"
	"github.com/epassca/epassca/internal/pki/oldca"
)

// importReport is the result of 'cert import'.
type importReport struct {
	DryRun bool   `json:"dry_run"`
	Issuer string `json:"issuer"`
	certimport.Summary
	Added   int      `json:"added"`
	Updated int      `json:"updated"`
	Foreign int      `json:"foreign"`
	LeftOut []string `json:"left_out,omitempty"`
	LastCRL string   `json:"last_crl"`
	// Addresses leads from each that the certificates name to the one that has its content now.
	Addresses map[string]string `json:"addresses"`
	Notes     []string          `json:"notes,omitempty"`
}

func certImportCommand(a *app) *cobra.Command {
	var dir string
	var revoke []string
	var out importReport
	cmd := &cobra.Command{
		Use:   "import",
		Short: "Bring in the certificates and revocations of an adopted CA",
		Long: `Bring in what the CA that 'init --adopt' took over has issued and revoked. The directory is OpenSSL's or easy-rsa's,
with index.txt, or any folder of certificates with the CA's last CRL.

Everything is checked before anything changes. The command may be interrupted and repeated, and never undoes a
revocation. The adopted CA has no CRLs until it has finished once.`,
		Example: `  epassca cert import --openssl-dir /etc/easy-rsa/pki --dry-run
  epassca cert import --openssl-dir /etc/easy-rsa/pki`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			serials := make([]*big.Int, len(revoke))
			for i, text := range revoke {
				digits, err := adminapi.ParseIdentifier(text)
				if err != nil {
					return usagef("--revoke: %v", err)
				}
				serials[i], _ = new(big.Int).SetString(digits, 16)
			}
			ctx, finish := a.withProgress(cmd.Context())
			err := out.run(ctx, a, dir, serials)
			if finish(); err != nil {
				return err
			}
			for _, note := range out.Notes {
				a.notef("%s", note)
			}
			return a.report(out, out.print)
		},
	}
	f := cmd.Flags()
	f.StringVar(&dir, "openssl-dir", "", "the old CA's `directory`")
	f.BoolVar(&out.DryRun, "dry-run", false, "check everything and change nothing")
	f.StringSliceVar(&revoke, "revoke", nil, "take this `serial` as revoked, whatever the directory says; repeat for several")
	required(cmd, "openssl-dir")
	return cmd
}

func (r *importReport) run(ctx context.Context, a *app, dir string, revoke []*big.Int) error {
	adopted, err := call(ctx, a, adminapi.CertImportCheck, certimport.Batch{})
	if err != nil {
		return err
	}
	cert, err := x509.ParseCertificate(adopted.Certificate)
	if err != nil {
		return err
	}
	// What is known of each serial stays in memory, and the collector would let the heap grow to twice that.
	defer debug.SetGCPercent(debug.SetGCPercent(40))
	// Reading, checking and committing each take a third of the bar.
	step := func(third, done, total int) { adminapi.ReportProgress(ctx, (100*third+100*done/max(total, 1))/3, 100) }
	past, err := oldca.Read(ctx, dir, cert, revoke, func(done, total int) {
		if done%1000 == 0 {
			step(0, done, total)
		}
	})
	if err != nil {
		return err
	}
	defer past.Close()
	plan := certimport.Plan{LastCRL: past.LastCRL}
	pass := func(third int, send func(certimport.Batch) (certimport.Result, error)) error {
		done := 0
		r.Added, r.Updated = 0, 0
		for entries, err := range past.Batches() {
			if err != nil {
				return err
			}
			result, err := send(certimport.Batch{Entries: entries})
			if err != nil {
				return err
			}
			r.Added, r.Updated, done = r.Added+result.Added, r.Updated+result.Updated, done+len(entries)
			step(third, done, past.Len())
		}
		return nil
	}
	err = pass(1, func(b certimport.Batch) (certimport.Result, error) {
		checked, err := call(ctx, a, adminapi.CertImportCheck, b)
		plan.Batches = append(plan.Batches, checked.Summary)
		return checked.Result, err
	})
	r.describe(adopted, past, plan)
	if err = cmp.Or(err, plan.Check()); err != nil || r.DryRun {
		return err
	}
	if _, err := call(ctx, a, adminapi.CertImport, plan); err != nil {
		return err
	}
	err = pass(2, func(b certimport.Batch) (certimport.Result, error) { return call(ctx, a, adminapi.CertImportBatch, b) })
	if f := fault.As(err); f != nil {
		return f.WithHint("%d certificates were added before this; run the command again for the rest", r.Added)
	} else if err != nil {
		return err
	}
	r.Notes = append(r.Notes, "take a backup now: one from before the import lacks it")
	if adopted.Offline {
		r.Notes = append(r.Notes, "the root is offline: its CRLs get the import with 'epassca ceremony request'")
	} else if _, err := call(ctx, a, adminapi.CRLPublish, adminapi.Names{Names: []string{ca.CRLName(adopted.Issuer, ca.FullCRL)}}); err != nil {
		r.Notes = append(r.Notes, "the import is complete, but its CRL is not out yet: "+err.Error())
	}
	return nil
}

func (r *importReport) describe(adopted adminapi.ImportCheck, past *oldca.Past, plan certimport.Plan) {
	r.Issuer, r.Summary, r.LastCRL = adopted.Issuer, plan.Total(), past.LastCRL.String()
	r.Foreign, r.LeftOut, r.Notes, r.Addresses = past.Foreign, past.LeftOut, past.Notes, map[string]string{}
	if warning := r.Warning(); warning != "" {
		r.Notes = append(r.Notes, warning)
	}
	for _, url := range past.CRLAddresses {
		r.Addresses[url] = adopted.CRL
	}
	for _, url := range past.OCSPAddresses {
		r.Addresses[url] = adopted.OCSP
	}
}

func (r *importReport) print(p *page) {
	const shown = 10
	if r.DryRun {
		p.linef("Nothing was changed. This would add %d certificates to %s, and revoke %d that it has.", r.Added, r.Issuer, r.Updated)
	} else {
		p.linef("Added %d certificates to %s, and revoked %d that it had.", r.Added, r.Issuer, r.Updated)
	}
	p.row("  not revoked", r.Good)
	p.row("  revoked", fmt.Sprintf("%d, of which %d without their files", r.Revoked, r.Missing))
	p.row("  other CAs'", r.Foreign)
	p.row("  left out", len(r.LeftOut))
	p.row("  CRL numbers above", r.LastCRL)
	p.row("  SHA-256", r.SHA256)
	if len(r.LeftOut) > 0 {
		p.linef("OCSP will not call these good; --json lists all:")
	}
	for _, why := range r.LeftOut[:min(len(r.LeftOut), shown)] {
		p.linef("  %s", why)
	}
	for _, old := range slices.Sorted(maps.Keys(r.Addresses)) {
		p.linef("Have %s serve %s", old, r.Addresses[old])
	}
}
