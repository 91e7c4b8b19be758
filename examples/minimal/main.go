// Minimal is the least program that accepts epasses: minimal KEYS_DIR ROOT_PEM ADDRESS.
package main

import (
	"context"
	"crypto/subtle"
	"fmt"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/epassca/epassca/program"
	"github.com/epassca/epassca/program/boltstore"
)

// identify stands in for a look-up in the program's own records.
func identify(_ context.Context, answers map[string]string) (pid string, err error) {
	if subtle.ConstantTimeCompare([]byte(answers["account"]+"\n"+answers["code"]), []byte("1001\nsample")) != 1 {
		return "", program.ErrNoMatch
	}
	return answers["account"], nil
}

func main() {
	if len(os.Args) != 4 {
		log.Fatal("usage: minimal KEYS_DIR ROOT_PEM ADDRESS")
	}
	ap := must(program.New(context.Background(), program.Config{
		Keys:  must(program.LoadKeys(os.Args[1])),
		Trust: program.Trust{Roots: must(program.ReadCertificates(os.Args[2]))},
		Store: must(boltstore.Open(os.Args[1] + "/minimal.db")),
		Questions: []program.Question{
			{Name: "account", Label: program.Text{English: "Account number", French: "Numéro de compte"}},
			{Name: "code", Label: program.Text{English: "Code on your letter", French: "Code de votre lettre"}},
		},
		Identifier: program.IdentifierFunc(identify),
	}))
	http.Handle("/epass/", ap)
	http.Handle("/", ap.Protect(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintln(w, "Hello, account", program.SessionOf(r).PID)
	})))
	log.Fatal((&http.Server{Addr: os.Args[3], ReadTimeout: time.Minute}).ListenAndServe())
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
