package bench

import (
	"encoding/gob"
	"encoding/json"
	"errors"
	"io/fs"
	"math/big"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/testkit/e2e"
)

const (
	programs = 1000
	// Of every so many holders, one is revoked, and another is kept to be measured with.
	revokedEvery = 20
	fillBatch    = 10_000
)

// sample is what is kept of some of a population's holders.
type sample struct {
	Logins  [][][]byte
	Serials []*big.Int
}

// population is an appliance with many accounts.
type population struct {
	*appliance
	sample
}

func (p *population) samplePath() string { return filepath.Join(p.Dir, "sample.gob") }

// openPopulation takes over a stopped appliance's directory, on new ports. It does not start it.
func openPopulation(b *testing.B, dir string) *population {
	p := &population{appliance: &appliance{Appliance: e2e.Blank(b), b: b}}
	p.Dir = dir
	path := filepath.Join(dir, "epassca.toml")
	text, err := os.ReadFile(path)
	must(b, err)
	urls := []string{p.PublicURL, p.EpassURL}
	must(b, os.WriteFile(path, regexp.MustCompile(`(?m)^listen = .*`).ReplaceAllFunc(text, func([]byte) []byte {
		_, address, _ := strings.Cut(urls[0], "//")
		urls = urls[1:]
		return []byte(`listen = "` + address + `"`)
	}), 0o600))
	p.loadFiles()
	if f, err := os.Open(p.samplePath()); !errors.Is(err, fs.ErrNotExist) {
		must(b, err)
		must(b, errors.Join(gob.NewDecoder(f).Decode(&p.sample), f.Close()))
	}
	return p
}

func (a *appliance) accounts() int {
	var status struct{ Counts struct{ Accounts int } }
	must(a.b, json.Unmarshal([]byte(a.Run("status", "--json")), &status))
	return status.Counts.Accounts
}

// grow registers holders through the daemon until there are n. It can be stopped and run again.
func (p *population) grow(n int) {
	p.Start()
	defer p.Stop()
	for have := p.accounts(); have < n; have += fillBatch {
		holders, registrations := p.newHolders(min(fillBatch, n-have))
		_, bodies := p.drive(200, registrations)
		var revoked strings.Builder
		for i := 0; i+1 < len(bodies); i += revokedEvery {
			certs := p.certificates(bodies[i : i+2])
			revoked.WriteString(certs[0].Subject.CommonName + "\n")
			p.Logins, p.Serials = append(p.Logins, p.login(holders[i+1])), append(p.Serials, certs[1].SerialNumber)
		}
		p.Run("cert", "revoke", "--reason", "cessationOfOperation", "--from-file", p.Write("revoked", []byte(revoked.String())))
		if (have+fillBatch)%(10*fillBatch) == 0 || have+fillBatch >= n {
			f, err := os.Create(p.samplePath())
			must(p.b, err)
			must(p.b, errors.Join(gob.NewEncoder(f).Encode(p.sample), f.Close()))
		}
	}
}

// filled returns the directories of two bbolt appliances, the second with ten times the accounts. Filling them takes
// long, so they are kept in keep and used again.
func filled(b *testing.B, keep string, accounts int) (small, large string) {
	small, large = filepath.Join(keep, "small"), filepath.Join(keep, "large")
	must(b, os.MkdirAll(keep, 0o700))
	if _, err := os.Stat(small); err != nil {
		a := &appliance{Appliance: e2e.NewAppliance(b), b: b}
		a.Configure("epass", "rate_limit = 0")
		a.Start()
		a.addPrograms(programs)
		a.Stop()
		a.MustTool("cp", "-a", a.Dir, small)
	}
	p := openPopulation(b, small)
	p.grow(accounts / 10)
	if _, err := os.Stat(large); err != nil {
		p.MustTool("cp", "-a", small, large)
	}
	openPopulation(b, large).grow(accounts)
	return small, large
}
