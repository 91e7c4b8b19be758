package adminapi

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/store"
)

// A recovery ticket buys guesses at the answers of any MBUN, so each way to gain the use of them needs approval. All
// these rules are exclusive whatever they find, so that no other request changes the program after they have looked.

// findProgram returns the zero value if no program matches.
func (v *visit) findProgram(matches func(epass.Program) bool) (epass.Program, error) {
	all, err := v.Epass.Programs(v.ctx)
	if i := slices.IndexFunc(all, matches); err == nil && i >= 0 {
		return all[i], nil
	}
	return epass.Program{}, err
}

func (v *visit) program(name string) (epass.Program, error) {
	return v.findProgram(func(p epass.Program) bool { return p.Name == name })
}

// ticketsRule wants approval if gains is set. That covers the program's present signing certificate, so that nobody
// can slip in a key of their own while it waits.
func ticketsRule(gains bool, what string, p epass.Program, more ...string) sensitivity {
	s := sensitivity{exclusive: true, about: p.SigningCertificate}
	if !gains {
		return s
	}
	lines := []string{
		fmt.Sprintf("%s the program %.64q, at %.200q.", what, p.Name, p.Origin),
		"Whoever has its signing key can send recovery tickets, and so guess at the answers of any MBUN.",
	}
	if p.SigningCertificate != nil {
		lines = append(lines, "The SHA-256 of its present signing certificate, in DER, is "+audit.Digest(p.SigningCertificate)+".")
	}
	s.describe = func() ([]string, error) { return append(lines, more...), nil }
	return s
}

func newSigningKey(keys epass.ProgramKeys) string {
	return "The SHA-256 of the request for its new signing key, in DER, is " + audit.Digest(keys.Signing) + "."
}

// programAddRule passes a program that exists, since adding it again changes nothing.
func programAddRule(v *visit, in ProgramAddRequest) (sensitivity, error) {
	p, err := v.program(in.Name)
	return ticketsRule(in.RecoveryTickets && p.Name == "", "Add", epass.Program{ProgramSettings: in.ProgramSettings}, newSigningKey(in.ProgramKeys)), err
}

func programSetRule(v *visit, in ProgramSetRequest) (sensitivity, error) {
	p, err := v.program(in.Name)
	return ticketsRule(in.RecoveryTickets != nil && *in.RecoveryTickets && p.Name != "" && !p.RecoveryTickets, "Permit recovery tickets to", p), err
}

func programEnableRule(v *visit, in ProgramName) (sensitivity, error) {
	p, err := v.program(in.Name)
	return ticketsRule(p.RecoveryTickets, "Enable", p), err
}

func programKeysRule(v *visit, in ProgramKeysRequest) (sensitivity, error) {
	p, err := v.program(in.Name)
	if err != nil {
		return sensitivity{}, err
	}
	roster, err := v.access().Roster(v.ctx)
	if err != nil {
		return sensitivity{}, err
	}
	for _, der := range [][]byte{p.SigningCertificate, p.EncryptionCertificate} {
		if o := roster.KeyHolder(der); o != nil && in.Compromised {
			return sensitivity{}, fault.New(fault.Conflict, "operator-key", "the program %s has the key of the operator %s", p.Name, o.Name).
				WithHint("leave out --compromised, or first run 'epassca operator replace %s --compromised'", o.Name)
		}
	}
	return ticketsRule(p.RecoveryTickets, "Replace the keys of", p, newSigningKey(in.ProgramKeys)), nil
}

// programReleaseRule is for a signing certificate, whose release from hold enables its program.
func programReleaseRule(v *visit, c store.Certificate) (sensitivity, error) {
	p, err := v.findProgram(func(p epass.Program) bool { return bytes.Equal(p.SigningCertificate, c.DER) })
	return ticketsRule(p.RecoveryTickets, "Release from hold", p), err
}
