package config

import (
	"cmp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/epassca/epassca/internal/base/tomlfile"
)

const maxSiteName = 80

// Pages is what the operator sets on the holders' pages.
type Pages struct {
	NameEnglish string `toml:"name_en"`
	NameFrench  string `toml:"name_fr"`
	Logo        string `toml:"logo"`
}

func defaultPages() Pages { return Pages{NameEnglish: "epass", NameFrench: "epass"} }

func (p Pages) check() error {
	return cmp.Or(checkSiteName("pages.name_en", p.NameEnglish), checkSiteName("pages.name_fr", p.NameFrench))
}

func checkSiteName(key, name string) error {
	hidden := func(r rune) bool { return !unicode.IsGraphic(r) }
	return tomlfile.Rule(key, strings.TrimSpace(name) != "" && utf8.RuneCountInString(name) <= maxSiteName && !strings.ContainsFunc(name, hidden),
		"must be from 1 to %d visible characters on one line", maxSiteName)
}
