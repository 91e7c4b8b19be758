package e2e

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/hpke"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"errors"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/testkit/epasstest"
	"github.com/epassca/epassca/internal/token/envelope"
)

// These tests change a stopped appliance's file, and never use its token.

func (a *Appliance) tamper(edit func(*bbolt.Tx) error) {
	a.t.Helper()
	a.Stop()
	db, err := bbolt.Open(a.Path("ca/epassca.db"), 0o600, nil)
	Must(a.t, err)
	Must(a.t, errors.Join(db.Update(edit), db.Close()))
}

func table(tx *bbolt.Tx, kind string) *bbolt.Bucket {
	return tx.Bucket([]byte("tables")).Bucket([]byte(kind))
}

// rewrite changes some bytes of a document, and leaves its tag.
func rewrite(kind, name, old, replacement string) func(*bbolt.Tx) error {
	return func(tx *bbolt.Tx) error {
		v := table(tx, kind).Get([]byte(name))
		if !bytes.Contains(v, []byte(old)) {
			return errors.New("the document has no " + old)
		}
		return table(tx, kind).Put([]byte(name), bytes.Replace(v, []byte(old), []byte(replacement), 1))
	}
}

// keep saves a kind's documents, and returns the edit that puts them back.
func (a *Appliance) keep(kind string) func(*bbolt.Tx) error {
	return a.keepIn(func(tx *bbolt.Tx) *bbolt.Bucket { return table(tx, kind) })
}

func (a *Appliance) keepBucket(name string) func(*bbolt.Tx) error {
	return a.keepIn(func(tx *bbolt.Tx) *bbolt.Bucket { return tx.Bucket([]byte(name)) })
}

func (a *Appliance) keepIn(bucket func(*bbolt.Tx) *bbolt.Bucket) func(*bbolt.Tx) error {
	saved := map[string][]byte{}
	a.tamper(func(tx *bbolt.Tx) error {
		return bucket(tx).ForEach(func(k, v []byte) error { saved[string(k)] = bytes.Clone(v); return nil })
	})
	a.Start()
	return func(tx *bbolt.Tx) (err error) {
		for k, v := range saved {
			err = errors.Join(err, bucket(tx).Put([]byte(k), v))
		}
		return err
	}
}

// ask returns the zero value for a refusal.
func (a *Appliance) ask(request epasstest.Request) (e holderapi.Epass) {
	a.t.Helper()
	roots := x509.NewCertPool()
	roots.AddCert(a.certificate("ca/root.pem"))
	client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}}
	resp, err := client.Do(request.HTTP(a.EpassURL))
	Must(a.t, err)
	defer resp.Body.Close()
	if resp.StatusCode == http.StatusOK {
		Must(a.t, json.NewDecoder(resp.Body).Decode(&e))
	}
	return e
}

func (a *Appliance) addProgram() {
	a.Run("program", "keygen", "--out", "tax")
	a.Run("program", "add", "tax", "--from", "tax", "--origin", "https://tax.example")
}

func (a *Appliance) enrol(h epasstest.Holder) holderapi.Epass {
	return a.ask(h.Register(strings.TrimSpace(a.Run("program", "ticket", "--from", "tax"))))
}

// takeOver seals mallory's account anew with the victim's MBUN and certificate, as anyone can who has read the public
// key from the database. It renews, puts the victim's index entry back, and reports whether that got it the MBUN.
func (a *Appliance) takeOver(mallory epasstest.Holder, own, victim holderapi.Epass) bool {
	file, err := os.ReadFile(a.Path("ca/epassca.db"))
	Must(a.t, err)
	spki, err := base64.StdEncoding.DecodeString(string(regexp.MustCompile(`"name":"repository-1"[^}]*"public_key":"([^"]+)"`).FindSubmatch(file)[1]))
	Must(a.t, err)
	pub, err := x509.ParsePKIXPublicKey(spki)
	Must(a.t, err)
	point, err := pub.(*ecdsa.PublicKey).ECDH()
	Must(a.t, err)
	recipient, err := hpke.NewDHKEMPublicKey(point)
	Must(a.t, err)
	cert, err := x509.ParseCertificate(victim.Certificate)
	Must(a.t, err)
	verifier := sha256.Sum256(mallory.Keys.Proof)
	plaintext, err := json.Marshal(map[string]any{"format": 1, "password": verifier[:], "epasses": []any{
		map[string]any{"mbun": victim.MBUN, "serial": []byte(store.SerialOf(cert.SerialNumber))},
	}})
	Must(a.t, err)
	a.tamper(func(tx *bbolt.Tx) error {
		holders, accounts := tx.Bucket([]byte("holders")), tx.Bucket([]byte("accounts"))
		key := holders.Get([]byte(own.MBUN + "\x00"))
		row := bytes.Replace(accounts.Get(key), []byte(own.MBUN), []byte(victim.MBUN), 1)
		start := bytes.Index(row, []byte("\x01\x0crepository-1"))
		e, err := envelope.Parse(row[start:])
		if err != nil {
			return err
		}
		end := start + 3 + len(e.Key) + len(e.Algorithm) + binary.Size(uint16(0)) + len(e.Label)
		sealed, err := hpke.Seal(recipient, hpke.HKDFSHA256(), hpke.AES256GCM(), slices.Concat([]byte("epassca envelope\x00"), row[start:end], key), plaintext)
		return errors.Join(err, accounts.Put(key, slices.Concat(row[:end], sealed)), holders.Put([]byte(victim.MBUN+"\x00"), bytes.Clone(key)))
	})
	a.Start()
	renewal, _ := mallory.Renew(victim.Certificate)
	return a.ask(mallory.Login()).MBUN == victim.MBUN || a.ask(renewal).MBUN == victim.MBUN
}

func TestDatabaseWriterCannotGetACertificateForAnMBUN(t *testing.T) {
	t.Parallel()
	a := Blank(t)
	a.Program = FirstRelease(t)
	a.Init("--softhsm")
	a.Start().addProgram()
	holders := make([]epasstest.Holder, 6)
	epasses := make([]holderapi.Epass, len(holders))
	enrol := func(from, to int) {
		for i := from; i < to; i++ {
			holders[i] = epasstest.NewHolder(strings.Repeat("h", 5+i))
			epasses[i] = a.enrol(holders[i])
		}
	}
	enrol(0, 4)
	if !a.takeOver(holders[0], epasses[0], epasses[1]) {
		t.Fatal("the attack fails on the first release too, so it shows nothing")
	}
	a.Stop()
	a.MustTool("cp", "ca/epassca.db", "format-1.db")
	a.Program = ""
	a.Start()
	enrol(4, 6)
	for _, i := range []int{2, 4} { // an account that the upgrade found, and one that is new
		if a.ask(holders[i].Login()).MBUN != epasses[i].MBUN {
			t.Errorf("holder %d cannot sign in", i)
		}
		if a.takeOver(holders[i], epasses[i], epasses[i+1]) {
			t.Errorf("holder %d has another's MBUN", i)
		}
	}

	// Nor does it help to make the database look as if it had never been upgraded.
	a.tamper(func(tx *bbolt.Tx) error { return table(tx, "anchor").Delete([]byte("records")) })
	a.refused(1, "before its records were authenticated", "serve")
	a.MustTool("cp", "format-1.db", "ca/epassca.db")
	a.refused(1, "before its records were authenticated", "serve")
}

func TestDatabaseWriterCannotReplaceTheKeysOrTheSecret(t *testing.T) {
	t.Parallel()
	a := NewAppliance(t).Start()
	for _, d := range [][3]string{
		{"epass", "repository", `"secret":"`}, {"ca", "hierarchy", `"certificate":"`}, {"anchor", "records", `"sealed":"`},
	} {
		undo := a.keep(d[0])
		a.tamper(rewrite(d[0], d[1], d[2], d[2]+"AAAA"))
		a.refused(1, "this appliance did not write: the "+d[0], "serve")
		a.tamper(undo)
		a.Start()
	}
	for kind, command := range map[string][]string{"ca": {"ca", "rollover", "root", "--no-links"}, "epass": {"repository", "rotate"}} {
		before := a.keep(kind)
		a.Run(command...)
		after := a.keep(kind)
		a.tamper(before)
		a.refused(1, "an earlier one than this node has seen: the "+kind, "serve")
		a.tamper(after)
		a.Start()
	}
}

func TestAuditReportsAnAccountThatWasPutBack(t *testing.T) {
	t.Parallel()
	a, h := NewAppliance(t).Start(), epasstest.NewHolder("maple")
	a.addProgram()
	a.enrol(h)
	before := a.keepBucket("accounts")
	change, changed := h.ChangePassword()
	a.ask(change)
	if a.ask(changed.Login()).MBUN == "" {
		t.Fatal("the password was not changed")
	}
	a.Run("audit", "verify")
	a.tamper(before)
	a.says("is as it was before entry", "epassca audit verify")
	a.Start().says("is as it was before entry", "epassca audit verify")
}

func TestDatabaseWriterCannotAddOrChangeAProgram(t *testing.T) {
	t.Parallel()
	a := NewAppliance(t).Start()
	a.addProgram()
	enabled := a.keep("program")
	a.Run("program", "disable", "tax")
	disabled := a.keep("program")
	for why, edit := range map[string]func(*bbolt.Tx) error{
		`did not write: the program "tax"`:           rewrite("program", "tax", `"disabled":true`, `"disabled":false`),
		`than this node has seen: the program "tax"`: enabled,
		`did not write: the program "tax2"`: func(tx *bbolt.Tx) error {
			return table(tx, "program").Put([]byte("tax2"), table(tx, "program").Get([]byte("tax")))
		},
	} {
		a.tamper(edit)
		a.Start().refused(1, why, "program", "list")
		if a.enrol(epasstest.NewHolder("mallory")).MBUN != "" {
			t.Errorf("%s: a ticket was taken", why)
		}
		a.tamper(func(tx *bbolt.Tx) error {
			return errors.Join(disabled(tx), table(tx, "program").Delete([]byte("tax2")))
		})
		a.Start().Run("program", "list")
	}
}

func TestDatabaseWriterCannotGainARoleOrGetRoundTheQuorum(t *testing.T) {
	t.Parallel()
	a := newStaff(t, NewAppliance(t))
	a.Start()
	a.addAdministrators()

	// A revoked key stays out when its earlier status is put back.
	a.MustTool("openssl", "req", "-new", "-newkey", "ed25519", "-nodes", "-keyout", "lost.key", "-subj", "/CN=x", "-out", "lost.csr")
	a.Run("operator", "add", "lost", "--role", "administrator", "--csr", "lost.csr", "--out", "lost.pem")
	lost := []byte(store.SerialOf(a.certificate("lost.pem").SerialNumber))
	var good, revoked []byte
	swap := func(saved *[]byte, put []byte) {
		a.tamper(func(tx *bbolt.Tx) error {
			serials := tx.Bucket([]byte("serials"))
			if *saved = bytes.Clone(serials.Get(lost)); put == nil {
				return nil
			}
			return serials.Put(lost, put)
		})
		a.Start()
	}
	swap(&good, nil)
	a.Run("cert", "revoke", "lost.pem", "--reason", "superseded")
	swap(&revoked, good)
	a.refused(1, "is revoked", a.as("lost", "operator", "whoami")...)
	swap(&good, revoked)

	noQuorum := a.keep("access")
	a.Run("operator", "quorum", "2", "--no-spare")
	genuine := a.keep("access")
	rollover := []string{"ca", "rollover", "issuing"}
	for _, c := range []struct {
		why  string
		edit func(*bbolt.Tx) error
	}{
		{"did not write", rewrite("access", "roster", `"quorum":2`, `"quorum":0`)},
		{"did not write", rewrite("access", "roster", `"administrator"`, `"administrator","auditor"`)},
		{"an earlier one", noQuorum},
		{"has lost a record", func(tx *bbolt.Tx) error { return table(tx, "access").Delete([]byte("roster")) }},
	} {
		a.tamper(c.edit)
		a.Start().refused(1, c.why, rollover...)
		a.refused(1, "", a.as("one", "operator", "whoami")...)
		a.tamper(genuine)
		a.Start()
	}

	// An approval can be neither made up nor used twice.
	id := a.request(rollover...)
	asked := a.keep("approval")
	a.tamper(func(tx *bbolt.Tx) error {
		name, _ := table(tx, "approval").Cursor().First()
		return rewrite("approval", string(name), `"approvals":[`, `"approvals":[{"name":"two"},`)(tx)
	})
	a.Start().refused(1, "did not write", a.as("one", rollover...)...)
	a.tamper(asked)
	a.Start().Run(a.as("two", "approval", "approve", id)...)
	approved := a.keep("approval")
	a.Run(a.as("one", rollover...)...)
	a.tamper(approved)
	a.Start().refused(1, "1 of the 2 approvals", a.as("one", rollover...)...)
	a.Run("audit", "verify")
}
