package service

import (
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/protocol/programmsg"
)

// Each parser's spellings, by the value that they give. "" is a refusal.
var spellings = []struct {
	parse func(string) (string, bool)
	typed map[string][]string
}{
	{parseSIN, map[string][]string{
		"000000018": {"000000018", "000 000 018", "000-000-018", "000–000–018", "000.000.018", "０００ ０００ ０１８", "000\u00a0000\u202f018\u200b"},
		"":          {"000000019", "00000018", "0000000180", "OOO OOO O18"},
	}},
	{parseAssessment, map[string][]string{"12345678": {"1234-5678", "12 34 56 78"}, "": {"1234567", "1234/5678"}}},
	{parseDollars, map[string][]string{
		"41250":   {"41250", "$41,250", "$ 41,250.00", "41 250,00 $", "41\u202f250,5\u00a0$", "41.250,99", "41250.", "CAD 41,250", "41'250", "041250"},
		"1234567": {"1,234,567.89", "1 234 567"},
		"980":     {"980,00", "980.0"},
		"0":       {"$0"},
		"":        {"$", "4,12,50", "41,2500", "-41250", "41k", "1,234.567", "99999999999"},
	}},
	{parseDate, map[string][]string{
		"1980-03-25": {"1980-03-25", "1980/3/25", "19800325", "1980 03 25", "25/03/1980", "3/25/1980", "25.03.1980", "25 March 1980",
			"March 25th, 1980", "the 25th of March 1980", "le 25 mars 1980", "25-MAR-1980", "1980-Mar-25"},
		"1975-12-01": {"1er décembre 1975", "1 déc. 1975", "Dec 1 1975", "1975-12-1"},
		"2001-07-07": {"7/7/2001", "7 juil. 2001"},
		"2000-02-29": {"29 février 2000"},
		"":           {"03/04/1980", "25/03/80", "1980-25-03", "1981-02-29", "7 jui 2001", "March 1980", "25 March", "1980-03-25-1", "25031980", "soon"},
	}},
	{parsePostalCode, map[string][]string{"K0K 0X0": {"k0k0x0", "K0K-0X0", " k0k  0x0 "}, "": {"KOK OXO", "12345"}}},
	{parseProvince, map[string][]string{"QC": {"qc", "Q.C."}, "": {"", "XX"}}},
	{parseLine, map[string][]string{
		"2, rue de l’Église": {" 2,  rue de\tl’E\u0301glise\r\n", "\u202a2, rue de l’Église\u202c"},
		"ᐃᖃᓗᐃᑦ":              {"ᐃᖃᓗᐃᑦ"},
		"":                   {" ", "a\x00b", "a\xffb", strings.Repeat("é", maxLine+1)},
	}},
}

func TestSpellings(t *testing.T) {
	for _, s := range spellings {
		for want, all := range s.typed {
			for _, typed := range all {
				if got, ok := s.parse(typed); ok != (want != "") || (ok && got != want) {
					t.Errorf("%q: got %q, %v; want %q", typed, got, ok, want)
				}
			}
		}
	}
}

func TestEveryRecordIdentifiesAndNoMixtureDoes(t *testing.T) {
	answers := func(p taxpayer) map[string]string {
		m := map[string]string{}
		for i, typed := range []string{p.sin, p.born, p.income, p.assessment} {
			if answer, ok := questions[i].Parse(typed); ok {
				m[questions[i].Name] = answer
			}
		}
		return m
	}
	for i, p := range taxpayers {
		if pid, err := identify(t.Context(), answers(p)); pid != p.pid {
			t.Errorf("%s: %q, %v", p.pid, pid, err)
		}
		for name, others := range answers(taxpayers[(i+1)%len(taxpayers)]) {
			mixed := answers(p)
			mixed[name] = others
			if pid, err := identify(t.Context(), mixed); err == nil {
				t.Errorf("%s with another's %s: %s", p.pid, name, pid)
			}
		}
	}
}

// FuzzTyped holds each parser to a canonical form that can be signed.
func FuzzTyped(f *testing.F) {
	for _, s := range spellings {
		for _, all := range s.typed {
			f.Add(all[0])
		}
	}
	f.Fuzz(func(t *testing.T, typed string) {
		for i, s := range spellings {
			if got, ok := s.parse(typed); ok {
				if again, ok := s.parse(got); !ok || again != got || strings.ContainsFunc(got, programmsg.Hidden) {
					t.Errorf("parser %d: %q gives %q, and then %q", i, typed, got, again)
				}
			}
		}
	})
}
