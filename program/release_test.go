package program_test

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/internal/testkit/pgtest"
	"github.com/epassca/epassca/program"
	"github.com/epassca/epassca/program/boltstore"
	"github.com/epassca/epassca/program/pgstore"
)

// release1 holds stores that the first release wrote, with throwaway keys. Never change them: a release with a new
// format adds a directory beside it.
const release1 = "testdata/release-1/"

func TestBoltStoreOfRelease1(t *testing.T) {
	path := filepath.Join(t.TempDir(), "program.db")
	e2e.Must(t, os.WriteFile(path, must(os.ReadFile(release1+"bolt.db")), 0o600))
	store := must(boltstore.Open(path))
	defer store.Close()
	readWhole(t, store, release1+"bolt.json")
}

func TestPostgresStoreOfRelease1(t *testing.T) {
	server := pgtest.Start(t)
	t.Setenv("PGPASSWORD", server.Password)
	database := server.NewDatabase(t)
	server.Exec(t, database, "SET ROLE "+must(url.Parse(database)).User.Username()+";"+string(must(os.ReadFile(release1+"postgres.sql"))))
	store := must(pgstore.Open(t.Context(), database, "moves"))
	defer store.Close()
	readWhole(t, store, release1+"postgres.json")
}

// saved is what the release that wrote a store said was in it, and what it takes to open it.
type saved struct {
	Now                                             time.Time
	Root, SigningCertificate, EncryptionCertificate []byte
	SigningKey, EncryptionKey                       []byte
	EpassURL, Cookie                                string
	Keys, Codes                                     []string
	Members                                         []program.Member
	People                                          map[string]history
}

type history struct {
	Mappings []program.Mapping
	Evidence []*program.Evidence
}

func (s saved) config(store program.Store) program.Config {
	key := func(der []byte) *ecdsa.PrivateKey { return must(x509.ParsePKCS8PrivateKey(der)).(*ecdsa.PrivateKey) }
	return program.Config{
		Keys: &program.Keys{
			Name: "moves", Origin: "https://moves.example", EpassURL: s.EpassURL,
			Signer: key(s.SigningKey), SigningCertificate: must(x509.ParseCertificate(s.SigningCertificate)),
			Decrypter: must(key(s.EncryptionKey).ECDH()), EncryptionCertificate: must(x509.ParseCertificate(s.EncryptionCertificate)),
		},
		Trust: program.Trust{Roots: must(x509.ParseCertificates(s.Root))},
		Store: store, Now: func() time.Time { return s.Now }, Transport: offline{},
		Codes: true, Questions: []program.Question{{Name: "number", Label: program.Text{English: "Number"}}}, Identifier: offline{},
	}
}

type offline struct{}

func (offline) RoundTrip(*http.Request) (*http.Response, error) {
	return nil, errors.New("the CA is gone")
}

func (offline) Identify(context.Context, map[string]string) (string, error) {
	return "", program.ErrNoMatch
}

func readWhole(t *testing.T, store program.Store, path string) {
	ctx, want := t.Context(), e2e.Decode[saved](t, string(must(os.ReadFile(path))))
	same := func(what string, got, want any) {
		t.Helper()
		if got, want := must(json.Marshal(got)), must(json.Marshal(want)); !bytes.Equal(got, want) {
			t.Errorf("%s: got %s, want %s", what, got, want)
		}
	}
	kinds := func() string {
		var all []string
		for _, key := range must(store.List(ctx, "", "", 1000)) {
			all = append(all, strings.Split(key, "/")[0])
		}
		return strings.Join(slices.Compact(all), " ")
	}
	ap := must(program.New(ctx, want.config(store)))

	same("kinds", kinds(), "business code enrolment evidence person program secret session spent subject tally")
	same("keys", must(store.List(ctx, "", "", 1000)), want.Keys)
	for _, key := range want.Keys {
		if err := ap.ReadRecord(ctx, key); err != nil {
			t.Errorf("%s: %v", key, err)
		}
	}
	same("members", must(ap.Members(ctx, "bakery")), want.Members)
	for pid, wanted := range want.People {
		got := history{Mappings: must(ap.Mappings(ctx, pid))}
		for e, err := range ap.AllEvidence(ctx, pid) {
			got.Evidence = append(got.Evidence, must(e, err))
		}
		same(pid, got, wanted)
	}

	// The records that are found by a secret or a keyed hash still are.
	post := func(h http.Handler, path string, form url.Values) *httptest.ResponseRecorder {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, path, strings.NewReader(form.Encode()))
		r.Header = http.Header{"Cookie": {want.Cookie}, "Sec-Fetch-Site": {"same-origin"}, "Content-Type": {"application/x-www-form-urlencoded"}}
		h.ServeHTTP(w, r)
		return w
	}
	who := ap.Protect(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, program.SessionOf(r).PID, program.SessionOf(r).Businesses)
	}))
	same("the session", post(who, "/", nil).Body.String(), "pid-1[bakery]")
	for _, code := range want.Codes {
		same("entering "+code, post(ap, "/epass/code", url.Values{"code": {code}}).Code, http.StatusSeeOther)
	}
	same("a sixth guess", post(ap, "/epass/enrol", url.Values{"number": {"5"}}).Code, http.StatusTooManyRequests)

	e2e.Must(t, store.Prune(ctx, want.Now.AddDate(1, 0, 0)))
	same("kinds a year later", kinds(), "business evidence person program secret subject")
}
