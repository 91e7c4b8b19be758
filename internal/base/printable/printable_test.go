package printable

import "testing"

func TestLine(t *testing.T) {
	for in, want := range map[string]string{
		"Qu\u00e9bec \u6771\u4eac": "Qu\u00e9bec \u6771\u4eac",
		"a\x1b[2Jb":                `a\x1b[2Jb`,
		"one\ntwo\r":               `one\ntwo\r`,
		"\u202egpj.exe":            `\u202egpj.exe`,
		"bad\xff":                  `bad\xff`,
	} {
		if got := Line(in); got != want {
			t.Errorf("Line(%q) = %q, want %q", in, got, want)
		}
	}
	if got := Lines("a\n\x07"); got != "a\n\\a" {
		t.Errorf("Lines kept a control character or lost the break: %q", got)
	}
}
