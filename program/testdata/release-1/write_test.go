// This test wrote the files beside it, as one of softhsm-test/programs in the first release (commit 18b2221).

package programs

import (
	"crypto/x509"
	"encoding/json"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/e2e"
	"github.com/epassca/epassca/internal/pgtest"
	"github.com/epassca/epassca/program"
	"github.com/epassca/epassca/program/boltstore"
	"github.com/epassca/epassca/program/pgstore"
)

func TestWriteStores(t *testing.T) {
	out := os.Getenv("OUT")
	file := must(boltstore.Open(filepath.Join(out, "bolt.db")))
	fill(t, file, filepath.Join(out, "bolt.json"))
	e2e.Must(t, file.Close())

	server := pgtest.Start(t)
	t.Setenv("PGPASSWORD", server.Password)
	database := server.NewDatabase(t)
	tables := must(pgstore.Open(t.Context(), database, "moves"))
	fill(t, tables, filepath.Join(out, "postgres.json"))
	e2e.Must(t, tables.Close())
	dump := must(exec.Command("pg_dump", "--inserts", "--no-owner", database).Output())
	dump = regexp.MustCompile(`(?m)^(--.*|\\.*|SET .*|SELECT .*|)\n`).ReplaceAll(dump, nil)
	e2e.Must(t, os.WriteFile(filepath.Join(out, "postgres.sql"), dump, 0o644))
}

func fill(t *testing.T, store program.Store, path string) {
	ctx := t.Context()
	s := newWorld(t).site("moves", func(c *program.Config) { c.Store = store })
	owner, member, other := s.user(), s.user(), s.user()
	a := owner.enrol("1")
	s.Advance(time.Second)
	a = s.recover(a, "")
	e2e.Must(t, owner.signIn(a).Err())
	e2e.Must(t, owner.approve(owner.post("/sign", "text", "1 rue de l'Église"), a).Err())
	e2e.Must(t, s.Designate(ctx, "bakery", "pid-1", "Owner"))
	admit := func(name string) string {
		return owner.codeOn(owner.approve(owner.post("/admit", "business", "bakery", "name", name), a))
	}
	member.enrolNew(member.enter(admit("Clerk")))
	codes := []string{
		admit("Baker"),
		owner.codeOn(owner.approve(owner.post("/attest", "pid", "pid-new", "text", "I know them"), a)),
		must(s.Invite(ctx, "pid-3", "counter 3")),
	}
	other.enrol("2")
	e2e.Must(t, s.Deactivate(ctx, "pid-2"))
	other.enrol("2")
	other.request(other.identify("4")) // an enrolment under way
	for range 5 {
		other.post("/epass/enrol", "number", "5", "secret", "wrong")
	}

	members := must(s.Members(ctx, "bakery"))
	people := map[string]any{}
	for _, pid := range []string{"pid-1", "pid-2", members[1].PID} {
		people[pid] = map[string]any{"Mappings": must(s.Mappings(ctx, pid)), "Evidence": s.evidenceOf(pid)}
	}
	request := &http.Request{Header: http.Header{}}
	for _, cookie := range owner.cookies() {
		request.AddCookie(cookie)
	}
	k := s.config.Keys
	e2e.Must(t, os.WriteFile(path, must(json.MarshalIndent(map[string]any{
		"Now": s.CA.Now(), "Root": s.CA.Anchors()[0].Raw, "EpassURL": k.EpassURL,
		"SigningKey": must(x509.MarshalPKCS8PrivateKey(k.Signer)), "SigningCertificate": k.SigningCertificate.Raw,
		"EncryptionKey": must(x509.MarshalPKCS8PrivateKey(k.Decrypter)), "EncryptionCertificate": k.EncryptionCertificate.Raw,
		"Keys": must(store.List(ctx, "", "", 1000)), "People": people, "Members": members, "Codes": codes, "Cookie": request.Header.Get("Cookie"),
	}, "", " ")), 0o644))
}
