package oldca

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"time"

	"github.com/epassca/epassca/internal/pki/pkifile"
)

const (
	indexFile    = "index.txt"
	numberFile   = "crlnumber"
	maxIndexSize = 256 << 20
)

// reasons are those that openssl-ca writes, in lower case. The last three come with a further field: a hold
// instruction, or the time of the compromise. A line that is marked revoked for removeFromCRL is taken for a hold.
var reasons = map[string]int{
	"unspecified": 0, "keycompromise": 1, "cacompromise": 2, "affiliationchanged": 3, "superseded": 4, "cessationofoperation": 5,
	"certificatehold": hold, "removefromcrl": hold, "privilegewithdrawn": 9, "aacompromise": 10,
	"holdinstruction": hold, "keytime": 1, "cakeytime": 2,
}

// readIndex visits each line of OpenSSL's database.
func readIndex(path string, visit func(Entry) error) error {
	text, err := pkifile.ReadText(path, maxIndexSize)
	if err != nil {
		return err
	}
	number := 0
	for line := range strings.Lines(text) {
		number++
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		source := fmt.Sprintf("%s line %d", indexFile, number)
		e, err := parseLine(line)
		if err != nil {
			return Refuse(source, "%v", err).WithHint("correct the line; nothing was changed")
		}
		e.Source = source
		if err := visit(e); err != nil {
			return err
		}
	}
	return nil
}

// spaced is a line whose tabs an editor has turned into spaces. Only a revoked certificate has a third field.
var spaced = regexp.MustCompile(`^(?:([VE]) +(\S+)()|(R) +(\S+) +(\S+)) +(\S+) +(\S+) +(/.*)$`)

// parseLine reads the state, expiry, revocation, serial, file name and subject.
func parseLine(line string) (e Entry, err error) {
	f := strings.SplitN(line, "\t", 6)
	if m := spaced.FindStringSubmatch(line); len(f) == 1 && m != nil {
		f = []string{m[1] + m[4], m[2] + m[5], m[6], m[7], m[8], m[9]}
	} else if len(f) == 5 { // the subject is empty, and its tab was trimmed
		f = append(f, "")
	}
	if len(f) != 6 {
		return e, fmt.Errorf("it has %d fields between tabs, not 6", len(f))
	}
	for i := range f {
		f[i] = strings.TrimSpace(f[i])
	}
	if e.NotAfter, err = parseTime(f[1]); err != nil {
		return e, err
	}
	if e.Serial, err = parseHex(f[3]); err != nil {
		return e, err
	}
	switch state := f[0]; {
	case state != "V" && state != "R" && state != "E":
		return e, fmt.Errorf("the state %.20q is not V, R or E", state)
	case state == "V" && f[2] != "":
		return e, errors.New("it is marked V, but has a revocation date")
	case state != "R" && f[2] == "":
		return e, nil
	}
	date, rest, _ := strings.Cut(f[2], ",")
	reason, _, _ := strings.Cut(rest, ",")
	code, known := reasons[strings.ToLower(strings.TrimSpace(reason))]
	if !known && reason != "" {
		return e, fmt.Errorf("%.40q is not a revocation reason", reason)
	}
	e.Revoked, e.Reason, e.Subject = true, code, fmt.Sprintf("%.200s", f[5])
	e.RevokedAt, err = parseTime(date)
	return e, err
}

// parseTime reads a GeneralizedTime or a UTCTime, whose year 50 is 1950 (RFC 5280, section 4.1.2.5).
func parseTime(s string) (time.Time, error) {
	full := s
	if len(s) == len("YYMMDDHHMMSSZ") && s < "50" {
		full = "20" + s
	} else if len(s) == len("YYMMDDHHMMSSZ") {
		full = "19" + s
	}
	t, err := time.Parse("20060102150405Z", full)
	if err != nil {
		return t, fmt.Errorf("%.40q is not a date such as 260131235959Z or 20510131235959Z", s)
	}
	return t, nil
}

func parseHex(s string) (*big.Int, error) {
	n, ok := new(big.Int).SetString(s, 16)
	if !ok || strings.ContainsAny(s, "+-") {
		return nil, fmt.Errorf("%.50q is not a hexadecimal number", s)
	}
	return n, nil
}

// readNumber returns the number that OpenSSL would give its next CRL.
func readNumber(path string) (*big.Int, error) {
	text, err := pkifile.ReadText(path, 4<<10)
	if err != nil {
		return nil, err
	}
	n, err := parseHex(strings.TrimSpace(text))
	if err != nil {
		return nil, Refuse(numberFile, "%v", err)
	}
	return n, nil
}
