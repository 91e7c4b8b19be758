package holderapi

import (
	"crypto/sha256"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/language"
	"golang.org/x/text/unicode/norm"

	"github.com/epassca/epassca/internal/base/fault"
)

// Lengths, in code points after normalisation.
const (
	MaxUsername = 128
	// MinPassword is what NIST SP 800-63B-4, section 3.1.1.2, asks of a password that is the only factor.
	MinPassword = 15
	MaxPassword = 256

	// maxTyped bounds, in bytes of UTF-8, what is normalised at all.
	maxTyped = 4096
)

// PRECIS has no counterpart in a browser. These expressions mean the same there.
var (
	// Keyboards and clipboards add these unseen: soft hyphens, joiners, direction marks, variation selectors.
	invisible = regexp.MustCompile(`[\x{AD}\x{34F}\x{61C}\x{180E}\x{200B}-\x{200F}\x{202A}-\x{202E}\x{2060}-\x{2069}\x{FE00}-\x{FE0F}\x{FEFF}]`)
	control   = regexp.MustCompile(`[\x{0}-\x{1F}\x{7F}-\x{9F}\x{2028}\x{2029}\x{FFFD}]`)
	// Package norm departs from plain NFKC after 30 marks or loose Hangul vowels in a row, so such text is refused.
	pileOfMarks = regexp.MustCompile(`[\pM\x{1160}-\x{11FF}]{17}`)
	// Phones curl quotation marks as they are typed.
	straighten = strings.NewReplacer("\u2018", "'", "\u2019", "'", "\u201C", `"`, "\u201D", `"`, "\u1680", " ")
)

func normalize(s string) string {
	return straighten.Replace(norm.NFKC.String(invisible.ReplaceAllString(s, "")))
}

// fold removes case one code point at a time, so that neither language nor context has a say.
func fold(s string) string {
	lower, upper := cases.Lower(language.Und, cases.HandleFinalSigma(false)), cases.Upper(language.Und)
	var b strings.Builder
	for _, r := range norm.NFKD.String(s) {
		b.WriteString(lower.String(upper.String(lower.String(string(r)))))
	}
	// The Turkish İ leaves a dot above an i that has one.
	return normalize(strings.ReplaceAll(b.String(), "i\u0307", "i"))
}

func checkText(what, typed, normal string, limit int) error {
	switch {
	case len(typed) > maxTyped || utf8.RuneCountInString(normal) > limit:
		return fault.New(fault.Invalid, "bad-"+what, "the %s is longer than %d characters", what, limit)
	case normal == "":
		return fault.New(fault.Invalid, "bad-"+what, "the %s is empty", what)
	case !utf8.ValidString(typed) || control.MatchString(normal) || pileOfMarks.MatchString(normalize(typed)):
		return fault.New(fault.Invalid, "bad-"+what, "the %s holds a control character or damaged text", what)
	}
	return nil
}

// NormalizeUsername returns the form in which usernames are compared.
func NormalizeUsername(typed string) (string, error) {
	normal := strings.Trim(fold(normalize(typed[:min(len(typed), maxTyped)])), " \t\r\n")
	return normal, checkText("username", typed, normal, MaxUsername)
}

// NormalizePassword returns the form in which a password is stretched. Case and spaces count.
func NormalizePassword(typed string) (string, error) {
	normal := normalize(typed[:min(len(typed), maxTyped)])
	return normal, checkText("password", typed, normal, MaxPassword)
}

// User returns what stands for a username in requests. People put their names in usernames, so the CA gets a hash.
func User(username string) (Bytes, error) {
	normal, err := NormalizeUsername(username)
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256([]byte("epassca username v1\x00" + normal))
	return sum[:], nil
}
