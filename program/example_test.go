package program_test

import (
	"context"
	"crypto/ecdh"
	"fmt"
	"log"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/epassca/epassca/program"
)

// These stand for a program's own parts.
var (
	ap      *program.AccessPoint
	config  program.Config
	records interface {
		SetPhone(ctx context.Context, pid, phone string) error
		SendLetter(ctx context.Context, pid, kind string) error
		NewApplicant(ctx context.Context, name string) (pid string, err error)
		Name(ctx context.Context, pid string) (string, error)
	}
)

func fail(w http.ResponseWriter, err error) {
	if err != nil {
		log.Print(err)
		http.Error(w, "That did not work.", http.StatusBadRequest)
	}
}

func ExampleAccessPoint_Sign() {
	config.Accept = func(ctx context.Context, e *program.Evidence) error {
		return records.SetPhone(ctx, e.PID, e.Value("phone"))
	}
	// After program.New:
	http.Handle("POST /phone", ap.Protect(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fail(w, ap.Sign(w, r, program.Form{
			Purpose: "phone-change", Language: "en", Title: "Change my phone number", Next: "/receipt",
			Fields: []program.Field{{Name: "phone", Label: "New number", Value: r.PostFormValue("phone")}},
		}))
	})))
}

func ExampleNotice() {
	config.Notify = func(ctx context.Context, n program.Notice) error {
		return records.SendLetter(ctx, n.PID, string(n.Kind))
	}
}

func ExampleAccessPoint_Invite() {
	ctx := context.Background()
	code, err := ap.Invite(ctx, "1001", "counter 4, badge 17")
	fmt.Println(code, err)
}

func ExampleAccessPoint_Attest() {
	http.Handle("POST /vouch", ap.Protect(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name := r.PostFormValue("name")
		pid, err := records.NewApplicant(r.Context(), name)
		if err == nil {
			err = ap.Attest(w, r, pid, program.Form{
				Language: "en", Title: "I have known this person for two years",
				Fields: []program.Field{{Name: "name", Label: "Name", Value: name}},
			})
		}
		fail(w, err)
	})))
}

func ExampleAccessPoint_Admit() {
	ctx := context.Background()
	err := ap.Designate(ctx, "BN-0001", "1001", "Alex Sample")
	if err != nil {
		log.Fatal(err)
	}
	http.Handle("POST /admit", ap.Protect(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fail(w, ap.Admit(w, r, r.PostFormValue("business"), r.PostFormValue("name"), "/members"))
	})))
	http.Handle("POST /remove", ap.Protect(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fail(w, ap.Remove(w, r, r.PostFormValue("business"), r.PostFormValue("member"), "/members"))
	})))
}

func ExampleShareFunc() {
	// In the program "tax", which knows the person:
	config.Recipients = map[string]program.ShareFunc{
		"passports": func(ctx context.Context, pid, language string) ([]program.Field, error) {
			name, err := records.Name(ctx, pid)
			label := program.Text{English: "Name", French: "Nom"}.In(language)
			return []program.Field{{Name: "name", Label: label, Value: name}}, err
		},
	}
	// In the program "passports", which does not:
	config.Referrers = map[string]program.ReferralFunc{
		"tax": func(ctx context.Context, fields []program.Field) (string, error) {
			if len(fields) != 1 || fields[0].Name != "name" {
				return "", program.ErrNoMatch
			}
			return records.NewApplicant(ctx, fields[0].Value)
		},
	}
}

func ExampleAccessPoint_Reseal() {
	ctx := context.Background()
	old, err := program.LoadKeys("tax")
	if err != nil {
		log.Fatal(err)
	}
	config.RetiredKeys = []ecdh.KeyExchanger{old.Decrypter}
	// After program.New, with the new keys:
	changed, err := ap.Reseal(ctx)
	fmt.Println(changed, err)
}

// TestTheGuideCompiles finds each of the guide's Go blocks in code that is compiled.
func TestTheGuideCompiles(t *testing.T) {
	read := func(path string) string {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		return strings.Join(strings.Fields(string(text)), " ")
	}
	code := read("example_test.go") + read("pgstore/example_test.go") + read("../examples/minimal/main.go")
	blocks := regexp.MustCompile("```go (.*?) ```").FindAllStringSubmatch(read("../docs/integrating.md"), -1)
	if len(blocks) == 0 {
		t.Fatal("the guide has no Go")
	}
	for _, block := range blocks {
		if !strings.Contains(code, block[1]) {
			t.Errorf("not among the examples: %s", block[1])
		}
	}
}
