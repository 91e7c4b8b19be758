package holderapi

import (
	"encoding/base32"
	"strings"

	"github.com/epassca/epassca/internal/base/fault"
)

const codeSize = 16

// Crockford's alphabet has no letter that passes for a digit.
var (
	codeEncoding = base32.NewEncoding("0123456789ABCDEFGHJKMNPQRSTVWXYZ").WithPadding(base32.NoPadding)
	codeTypos    = strings.NewReplacer("O", "0", "I", "1", "L", "1",
		"-", "", "\u2010", "", "\u2013", "", "\u2014", "", " ", "", "\t", "", "\r", "", "\n", "")
)

// NewCode returns a recovery code of 128 random bits, grouped for copying by hand.
func NewCode() string {
	s := codeEncoding.EncodeToString(Random(codeSize))
	return strings.Join([]string{s[:5], s[5:10], s[10:15], s[15:20], s[20:]}, "-")
}

// CodeProof returns the proof of a recovery code, however it was typed. It is too long to need stretching.
func CodeProof(code string) (Bytes, error) {
	text := codeTypos.Replace(strings.ToUpper(normalize(code[:min(len(code), maxTyped)])))
	raw, err := codeEncoding.DecodeString(text)
	if err != nil || len(raw) != codeSize || codeEncoding.EncodeToString(raw) != text {
		return nil, fault.New(fault.Invalid, "bad-recovery-code", "that is not a recovery code").
			WithHint("a recovery code is 26 letters and digits; check it for a slip")
	}
	return Expand(raw, "epassca recovery code v1"), nil
}
