// Package programmsg is the messages that pass through a browser between a program and the appliance's approval page,
// as docs/protocol.md specifies them. It checks form and signatures; whom to trust is for its callers to say.
package programmsg

import (
	"encoding/base64"
	"slices"
	"strings"
	"unicode"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/holderapi"
)

// Version is the member v of every message.
const Version = 1

// The purposes that the kit uses.
const (
	PurposeSignIn  = "sign-in"
	PurposeEnrol   = "enrol"
	PurposeForm    = "form"
	PurposeAttest  = "attest"
	PurposeAdmit   = "admit"
	PurposeRemove  = "remove"
	PurposeConsent = "consent"
	PurposeRefer   = "refer"
)

// The limits of a statement. Lengths are in bytes.
const (
	MaxFields = 32
	MaxName   = 40
	MaxLabel  = 200
	MaxValue  = 2000
)

// Field is one labelled value.
type Field struct {
	Name  string `json:"name"`
	Label string `json:"label"`
	Value string `json:"value"`
}

// Statement is what a holder is shown and signs.
type Statement struct {
	Version int     `json:"v"`
	Purpose string  `json:"purpose"`
	Nonce   string  `json:"nonce"`
	Lang    string  `json:"lang"`
	Title   string  `json:"title"`
	Fields  []Field `json:"fields,omitempty"`
}

// NewNonce returns 128 random bits in base64url.
func NewNonce() string { return base64.RawURLEncoding.EncodeToString(holderapi.Random(16)) }

// Equal reports whether the two say the same.
func (s Statement) Equal(t Statement) bool {
	return s.Version == t.Version && s.Purpose == t.Purpose && s.Nonce == t.Nonce && s.Lang == t.Lang &&
		s.Title == t.Title && slices.Equal(s.Fields, t.Fields)
}

// malformed quotes no value, since one may identify a person.
func malformed(format string, args ...any) error {
	return fault.New(fault.Invalid, "malformed-message", format, args...)
}

// hidden are the characters that could hide or reorder what a holder reads. They are listed, not taken from Unicode's
// categories, so that every implementation agrees for good. Ill-formed UTF-8 reads as U+FFFD.
var hidden = &unicode.RangeTable{
	R16: []unicode.Range16{
		{Lo: 0, Hi: 0x1f, Stride: 1}, {Lo: 0x7f, Hi: 0x9f, Stride: 1}, {Lo: 0x61c, Hi: 0x61c, Stride: 1},
		{Lo: 0x200b, Hi: 0x200b, Stride: 1}, {Lo: 0x200e, Hi: 0x200f, Stride: 1}, {Lo: 0x2028, Hi: 0x202e, Stride: 1},
		{Lo: 0x2060, Hi: 0x2069, Stride: 1}, {Lo: 0xfeff, Hi: 0xfeff, Stride: 1}, {Lo: 0xfff9, Hi: 0xfffd, Stride: 1},
	},
	R32:         []unicode.Range32{{Lo: 0xe0000, Hi: 0xe007f, Stride: 1}},
	LatinOffset: 2,
}

// Hidden reports whether a statement's text may not hold r. A value may hold line feeds all the same.
func Hidden(r rune) bool { return unicode.Is(hidden, r) }

func checkText(what, s string, least, most int) error {
	if len(s) < least || len(s) > most {
		return malformed("%s must be %d to %d bytes long, not %d", what, least, most, len(s))
	}
	for _, r := range s {
		if Hidden(r) {
			return malformed("%s holds the character %U, which cannot be shown", what, r)
		}
	}
	return nil
}

const nameAlphabet = "abcdefghijklmnopqrstuvwxyz0123456789-_"

func isName(s string) bool {
	return s != "" && len(s) <= MaxName && strings.Trim(s, nameAlphabet) == ""
}

// IsNonce reports whether s is spelled like a nonce.
func IsNonce(s string) bool {
	return len(s) >= 22 && len(s) <= 64 && strings.Trim(s, nameAlphabet+"ABCDEFGHIJKLMNOPQRSTUVWXYZ") == ""
}

// Check refuses a statement that breaks a rule.
func (s Statement) Check() error {
	switch {
	case s.Version != Version:
		return malformed("the message has version %d, and this release reads version %d", s.Version, Version)
	case !isName(s.Purpose):
		return malformed("the purpose must be 1 to %d of a-z, 0-9, - and _", MaxName)
	case !IsNonce(s.Nonce):
		return malformed("the nonce must be 22 to 64 base64url characters")
	case s.Lang != "en" && s.Lang != "fr":
		return malformed(`the language must be "en" or "fr"`)
	case len(s.Fields) > MaxFields:
		return malformed("a statement has at most %d fields, not %d", MaxFields, len(s.Fields))
	}
	if err := checkText("the title", s.Title, 1, MaxLabel); err != nil {
		return err
	}
	for i, f := range s.Fields {
		if !isName(f.Name) {
			return malformed("the name of field %d must be 1 to %d of a-z, 0-9, - and _", i+1, MaxName)
		}
		if slices.ContainsFunc(s.Fields[:i], func(g Field) bool { return g.Name == f.Name }) {
			return malformed("two fields are named %s", f.Name)
		}
		if err := checkText("the label of "+f.Name, f.Label, 1, MaxLabel); err != nil {
			return err
		}
		if err := checkText("the value of "+f.Name, strings.ReplaceAll(f.Value, "\n", " "), 0, MaxValue); err != nil {
			return err
		}
	}
	return nil
}
