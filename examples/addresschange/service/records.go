package service

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"fmt"

	"github.com/epassca/epassca/program"
)

// taxpayer is a row of the department's legacy database. All are fictitious.
type taxpayer struct {
	pid, name                     string
	sin, born, income, assessment string
	address                       address
}

var taxpayers = []taxpayer{
	{"T-0001", "Alex Sample", "000000018", "1980-03-25", "41250", "12345678", address{"1 Example Street", "Sampleton", "ON", "K0K 0X0"}},
	{"T-0002", "Camille Exemple", "000000026", "1975-12-01", "67890", "23456789", address{"2, rue de l’Exemple", "Saint-Fictif", "QC", "G0X 0X0"}},
	{"T-0003", "Sam Placeholder", "000000034", "2001-07-07", "980", "34567890", address{"3 Nowhere Road", "Mockville", "YT", "Y0X 0X0"}},
}

// questions are the paper's four. The number comes first, because wrong guesses are counted against the first.
var questions = []program.Question{
	{Name: "sin", Label: phrases["sin"], Hint: phrases["sin.hint"], Parse: parseSIN},
	{Name: "born", Label: phrases["born"], Hint: phrases["born.hint"], Parse: parseDate},
	{Name: "income", Label: phrases["income"], Hint: phrases["income.hint"], Parse: parseDollars},
	{Name: "assessment", Label: phrases["assessment"], Hint: phrases["assessment.hint"], Parse: parseAssessment},
}

// Sample returns one fictitious person's answers as they might type them, labelled in English.
func Sample() []program.Field {
	var fields []program.Field
	for i, typed := range []string{"000 000 018", "1980-03-25", "$41,250", "1234-5678"} {
		fields = append(fields, program.Field{Name: questions[i].Name, Label: questions[i].Label.English, Value: typed})
	}
	return fields
}

// identify judges the answers as a whole and in constant time, so a guess learns nothing about any one of them.
func identify(_ context.Context, answers map[string]string) (pid string, err error) {
	sum := func(parts ...string) []byte {
		sum := sha256.Sum256(fmt.Appendf(nil, "%q", parts))
		return sum[:]
	}
	given := sum(answers["sin"], answers["born"], answers["income"], answers["assessment"])
	err = program.ErrNoMatch
	for _, t := range taxpayers {
		if subtle.ConstantTimeCompare(given, sum(t.sin, t.born, t.income, t.assessment)) == 1 {
			pid, err = t.pid, nil
		}
	}
	return pid, err
}
