package service

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// This file reads values as people type and paste them, and returns one spelling of each.

// plain gives lower-case text with ordinary digits and spaces, and no accents or invisible characters.
func plain(typed string) string {
	return strings.Map(func(r rune) rune {
		if unicode.In(r, unicode.Mn, unicode.Cf) {
			return -1
		}
		return unicode.ToLower(r)
	}, norm.NFKD.String(typed))
}

// compact drops the spaces, dashes and dots that group a number or a code.
func compact(typed string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.Is(unicode.Pd, r) || r == '.' || r == '−' {
			return -1
		}
		return r
	}, plain(typed))
}

func isDigits(s string, n int) bool { return len(s) == n && strings.Trim(s, "0123456789") == "" }

// parseSIN checks the Luhn digit too, so that a slip costs no try.
func parseSIN(typed string) (string, bool) {
	sin := compact(typed)
	if !isDigits(sin, 9) {
		return "", false
	}
	sum := 0
	for i, c := range sin {
		digit := int(c-'0') * (1 + i%2)
		sum += digit/10 + digit%10
	}
	return sin, sum%10 == 0
}

func parseAssessment(typed string) (string, bool) {
	code := compact(typed)
	return code, isDigits(code, 8)
}

// One or two digits after the last mark are cents. Three are thousands.
var amount = regexp.MustCompile(`^(\d{1,9}|\d{1,3}(?:,\d{3}){1,2}|\d{1,3}(?:\.\d{3}){1,2})(?:[.,]\d{0,2})?$`)

// parseDollars reads "$41,250.00" and "41 250,00 $" alike, and drops the cents.
func parseDollars(typed string) (string, bool) {
	text := strings.NewReplacer("cad", "", "ca", "", "$", "", "'", "", "’", "").Replace(strings.Join(strings.Fields(plain(typed)), ""))
	m := amount.FindStringSubmatch(text)
	if m == nil {
		return "", false
	}
	dollars, err := strconv.Atoi(strings.NewReplacer(",", "", ".", "").Replace(m[1]))
	return strconv.Itoa(dollars), err == nil
}

var (
	datePart = regexp.MustCompile(`(\d+)(?:st|nd|rd|th|er)?|\pL+`)
	//nolint:misspell // French, as plain leaves it
	months = strings.Fields(`january february march april may june july august september october november december
		janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre`)
)

// monthNamed returns 1 to 12 for a name in either language, or three or more letters that fit only one month.
func monthNamed(word string) (month int) {
	for i, name := range months {
		if len(word) >= 3 && strings.HasPrefix(name, word) {
			if month != 0 && month != i%12+1 {
				return 0
			}
			month = i%12 + 1
		}
	}
	return month
}

// parseDate reads a date with a four-digit year. It does not guess whether 03/04/1980 is in March or in April.
func parseDate(typed string) (string, bool) {
	text := plain(typed)
	if digits := strings.TrimSpace(text); isDigits(digits, 8) {
		text = digits[:4] + "-" + digits[4:6] + "-" + digits[6:]
	}
	var numbers []int
	var year, month int
	yearFirst := false
	for i, part := range datePart.FindAllStringSubmatch(text, -1) {
		n, _ := strconv.Atoi(part[1]) // a word leaves zero
		switch {
		case slices.Contains([]string{"le", "of", "the"}, part[0]):
		case part[1] == "" && month == 0 && monthNamed(part[0]) != 0:
			month = monthNamed(part[0])
		case len(part[1]) == 4 && year == 0:
			year, yearFirst = n, i == 0
		case n >= 1 && n <= 31:
			numbers = append(numbers, n)
		default:
			return "", false
		}
	}
	switch {
	case month != 0 && len(numbers) == 1:
	case month != 0 || len(numbers) != 2:
		return "", false
	case yearFirst || numbers[1] > 12 || numbers[0] == numbers[1]:
		month, numbers = numbers[0], numbers[1:]
	case numbers[0] > 12:
		month = numbers[1]
	default:
		return "", false
	}
	date := time.Date(year, time.Month(month), numbers[0], 0, 0, 0, 0, time.UTC)
	return date.Format(time.DateOnly), year >= 1850 && int(date.Month()) == month && date.Day() == numbers[0]
}

var postalCode = regexp.MustCompile(`^[a-z]\d[a-z]\d[a-z]\d$`)

func parsePostalCode(typed string) (string, bool) {
	code := compact(typed)
	if !postalCode.MatchString(code) {
		return "", false
	}
	return strings.ToUpper(code[:3] + " " + code[3:]), true
}

const maxLine = 100

// parseLine keeps accents and case. It tidies spaces, and drops the invisible marks that come with pasted text.
func parseLine(typed string) (string, bool) {
	visible := strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Cf, r) && !unicode.Is(unicode.Join_Control, r) {
			return -1
		}
		return r
	}, norm.NFC.String(typed))
	line := strings.Join(strings.Fields(visible), " ")
	unfit := func(r rune) bool {
		return r == unicode.ReplacementChar || r == '\ufffc' || !unicode.In(r, unicode.L, unicode.M, unicode.N, unicode.P, unicode.S, unicode.Zs, unicode.Join_Control)
	}
	return line, line != "" && len([]rune(line)) <= maxLine && !strings.ContainsFunc(line, unfit)
}

func parseProvince(typed string) (string, bool) {
	code := strings.ToUpper(compact(typed))
	return code, slices.Contains(provinces, code)
}

var provinces = strings.Fields("AB BC MB NB NL NS NT NU ON PE QC SK YT")
