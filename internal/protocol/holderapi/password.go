package holderapi

import (
	_ "embed"
	"encoding/json"
	"slices"
	"sync"
	"unicode/utf8"

	"github.com/epassca/epassca/internal/base/fault"
)

// ObviousJSON lists the words and the runs of keys that a guesser tries first. The pages serve it as it is.
//
//go:embed obvious.json
var ObviousJSON []byte

const (
	// minPieces is how many pieces a password must take to spell.
	minPieces = 6
	// minRun is the shortest stretch that counts as one piece.
	minRun = 3
)

var obvious = sync.OnceValues(func() (words, runs [][]rune) {
	var lists struct{ Words, Runs []string }
	if err := json.Unmarshal(ObviousJSON, &lists); err != nil {
		panic(err) // the embedded file is damaged
	}
	for _, word := range lists.Words {
		words = append(words, []rune(word))
	}
	for _, run := range lists.Runs {
		backwards := []rune(run)
		slices.Reverse(backwards)
		runs = append(runs, []rune(run), backwards)
	}
	return words, runs
})

// CheckNewPassword applies NIST SP 800-63B-4, section 3.1.1.2: a minimum length, no obvious choice, and no rule of
// composition. Only a client can, since the CA never sees a password.
func CheckNewPassword(username, password string) error {
	password, err := NormalizePassword(password)
	if err != nil {
		return err
	}
	if username, err = NormalizeUsername(username); err != nil {
		return err
	}
	const hint = "four or five unrelated words make a good one, and so does a password manager"
	if utf8.RuneCountInString(password) < MinPassword {
		return fault.New(fault.Invalid, "password-too-short", "the password is shorter than %d characters", MinPassword).WithHint(hint)
	}
	if pieces([]rune(fold(password)), []rune(username)) < minPieces {
		return fault.New(fault.Invalid, "password-too-obvious",
			"the password is little more than common words, runs of keys, repetition or the username").WithHint(hint)
	}
	return nil
}

// pieces spells password from left to right, always with the longest piece that fits: a listed word, the username,
// part of a run, a repetition of earlier text, or else one character.
func pieces(password, username []rune) (count int) {
	words, runs := obvious()
	words = append(slices.Clip(words), username)
	for at := 0; at < len(password); count++ {
		rest, longest := password[at:], 0
		for _, word := range words {
			if commonPrefix(rest, word) == len(word) {
				longest = max(longest, len(word))
			}
		}
		for _, run := range runs {
			for from := range run {
				longest = max(longest, commonPrefix(rest, run[from:]))
			}
		}
		for from := range at {
			longest = max(longest, commonPrefix(rest, password[from:]))
		}
		if longest < minRun {
			longest = 1
		}
		at += longest
	}
	return count
}

func commonPrefix(a, b []rune) (n int) {
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}
