package epass_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/storetest"
	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/internal/testkit/epasstest"
	"github.com/epassca/epassca/internal/token/envelope"
	"github.com/epassca/epassca/program"
)

// A thief has the code, and so can work out whatever an appliance of their own would. These tests give such a one the
// same input as the victim's. Anything that comes out alike does not depend on the token, and confirms a guess.

// spelledIn reports whether data holds secret, as it is or in an encoding that records use.
func spelledIn(data, secret []byte) bool {
	forms := []string{string(secret), hex.EncodeToString(secret), base64.RawStdEncoding.EncodeToString(secret), base64.RawURLEncoding.EncodeToString(secret)}
	return slices.ContainsFunc(forms, func(form string) bool { return bytes.Contains(data, []byte(form)) })
}

func (r *rig) rows(t *testing.T, kind string) []store.Document {
	t.Helper()
	rows, err := r.Store.Documents(t.Context(), kind, store.Page{})
	catest.Must(t, err)
	return rows
}

func (r *rig) storedAccount(t *testing.T, mbun string) store.Account {
	t.Helper()
	a, err := r.Store.AccountByMBUN(t.Context(), mbun)
	catest.Must(t, err)
	return a
}

func TestDatabaseThiefCannotLearnAUsernameOrTestAGuess(t *testing.T) {
	ctx, victim, thief := t.Context(), newRig(t), newRig(t)
	h, a := victim.register(t, "alice")
	victim.signIn(t, h)
	stolen := victim.storedAccount(t, a.MBUN)

	file, err := os.ReadFile(victim.Config.Path(victim.Config.Database.Path))
	if catest.Must(t, err); !spelledIn(file, stolen.Key) {
		t.Fatal("the search cannot even find the account")
	}
	for what, secret := range map[string][]byte{"username": h.User, "password": h.Keys.Proof, "answers": h.Answers.Proof, "code": h.Code} {
		if digest := sha256.Sum256(secret); spelledIn(file, secret) || spelledIn(file, digest[:]) {
			t.Errorf("the file confirms a guess at the %s", what)
		}
	}

	guessed := thief.storedAccount(t, thief.want(t, "ok", h.Register(thief.Ticket())).MBUN)
	if bytes.Equal(guessed.Key, stolen.Key) {
		t.Error("an account's key follows from its username alone")
	}

	// Anyone can ask for a username's salts. If the file gave them too, they would lead from the name to the account.
	e, err := envelope.Parse(stolen.Sealed)
	catest.Must(t, errors.Join(err, victim.Service.Unbox(stolen.Key, e.Label)))
	if thief.Service.Unbox(stolen.Key, e.Label) == nil {
		t.Error("an account's salts open without the token")
	}
	key := holderapi.Random(holderapi.HashSize)
	ours, err := victim.Service.MadeUpFor(ctx, key)
	theirs, theirErr := thief.Service.MadeUpFor(ctx, key)
	catest.Must(t, errors.Join(err, theirErr))
	for what := range ours {
		if ours[what] == theirs[what] {
			t.Errorf("the made-up %s follows from an account's key alone", what)
		}
	}
}

func TestDatabaseThiefCannotTellAnMBUNsProgram(t *testing.T) {
	// Both appliances go by one clock, which starts at the beginning of an hour.
	now := time.Now().Truncate(time.Hour).Add(time.Hour)
	clock := func(o *ca.Options) { o.Now = func() time.Time { return now } }
	victim, thief := newRig(t, clock), newRig(t, clock)

	// The thief may be the program, which knows its tickets. With a quota of one, it knows its place as well.
	signing, _, requests := epasstest.ProgramKeys()
	settings := epass.ProgramSettings{Name: "pensions", Origin: "https://pensions.example", DailyQuota: 1}
	for _, r := range []*rig{victim, thief} {
		_, err := r.Service.AddProgram(t.Context(), settings, requests)
		catest.Must(t, err)
	}
	keys := *victim.Program
	keys.Name, keys.Signer = settings.Name, signing
	ticket, err := keys.Ticket(program.TicketOptions{Now: now})
	catest.Must(t, err)

	before := storetest.Collect(t, victim.Store.Export(t.Context()))
	for _, r := range []*rig{victim, thief} {
		r.want(t, "ok", epasstest.NewHolder("alice").Register(ticket))
	}
	now = now.Add(7 * time.Minute)
	victim.want(t, "ok", epasstest.NewHolder("bob").Register(victim.Ticket()))

	for _, record := range newIn(storetest.Collect(t, victim.Store.Export(t.Context())), before) {
		for _, mark := range []string{settings.Name, first(holderapi.ParseTicket(ticket)).ID} {
			if spelledIn(fmt.Appendf(nil, "%s", record), []byte(mark)) {
				t.Errorf("a registration wrote %q in a %T", mark, record)
			}
		}
	}
	for _, kind := range []string{"ticket", "quota-place"} {
		rows, guessed := victim.rows(t, kind), thief.rows(t, kind)
		if len(rows) != 2 || len(guessed) != 1 {
			t.Fatalf("%s: %d and %d rows", kind, len(rows), len(guessed))
		}
		for _, row := range rows {
			if row.Name == guessed[0].Name {
				t.Errorf("a program can work out the name of its %s row", kind)
			}
			// A time of its own would match the row to the certificate that was issued then.
			if len(row.Value) > 0 || !row.Expires.Equal(rows[0].Expires) {
				t.Errorf("two %s rows of one hour differ in more than their names: %+v", kind, rows)
			}
		}
	}
}

// newIn returns the records of one copy that an earlier copy lacks, or has in another form.
func newIn(later, earlier []store.Record) []store.Record {
	return slices.DeleteFunc(later, func(r store.Record) bool {
		return slices.ContainsFunc(earlier, func(old store.Record) bool { return reflect.DeepEqual(old, r) })
	})
}

// The copies are of the records. What the pages of a file or a server's own log give away is not examined.
func TestDatabaseThiefCannotDateASignIn(t *testing.T) {
	clock, advance := stoppedClock()
	ctx, victim, thief := t.Context(), newRig(t, clock), newRig(t)
	const n = 14 // random versions fall in order once in 14! runs
	holders, mbuns := make([]epasstest.Holder, n), make([]string, n)
	for i := range holders {
		h, a := victim.register(t, fmt.Sprint("holder", i))
		holders[i], mbuns[i] = h, a.MBUN
		victim.signIn(t, h)
	}
	earlier := storetest.Collect(t, victim.Store.Export(ctx))
	times := make([]time.Time, n)
	for i, h := range holders {
		advance(time.Minute)
		times[i] = victim.CA.Now()
		victim.signIn(t, h)
	}
	changed := map[string]store.Document{}
	for _, record := range newIn(storetest.Collect(t, victim.Store.Export(ctx)), earlier) {
		d, _ := record.(store.Document)
		if d.Kind != "guard" {
			t.Fatalf("signing in wrote more than a lockout row: %+v", record)
		}
		changed[d.Name] = d
	}

	var versions []uint64
	for i, mbun := range mbuns {
		row, ok := changed[first(victim.Service.LockoutRow(ctx, mbun))]
		if !ok {
			t.Fatalf("holder %d's row is not among those that changed", i)
		}
		versions = append(versions, row.Version)
		if row.Name == first(thief.Service.LockoutRow(ctx, mbun)) {
			t.Fatal("a row's name follows from the MBUN alone")
		}
		for _, mark := range [][]byte{[]byte(mbun), victim.storedAccount(t, mbun).Key, fmt.Append(nil, times[i].Unix())} {
			if spelledIn(append([]byte(row.Name), row.Value...), mark) {
				t.Fatalf("a row holds %q", mark)
			}
		}
		place := first(hex.DecodeString(row.Name))
		if catest.Must(t, victim.Service.Unbox(place, row.Value)); thief.Service.Unbox(place, row.Value) == nil {
			t.Fatal("a row opens without the token")
		}
		if !row.Expires.IsZero() {
			t.Fatalf("a row expires at %s", row.Expires)
		}
	}
	if slices.IsSorted(versions) {
		t.Errorf("the versions give the order of the sign-ins: %d", versions)
	}

	// The same time is written differently each time. With a repeated nonce, one known time would give away the rest.
	victim.signIn(t, holders[n-1])
	name := first(victim.Service.LockoutRow(ctx, mbuns[n-1]))
	if again := first(victim.Store.Document(ctx, "guard", name)); bytes.Equal(again.Value, changed[name].Value) {
		t.Error("two sign-ins in one second leave the same bytes")
	}
}

// Otherwise a registration could choose its username to have the service hash an MBUN, and store the result in clear.
func TestAUsernameAndAnMBUNWithTheSameBytesHashApart(t *testing.T) {
	r := newRig(t)
	h, a := r.register(t, "alice")
	if first(r.Service.LockoutRow(t.Context(), string(h.User))) == hex.EncodeToString(r.storedAccount(t, a.MBUN).Key) {
		t.Error("the hash does not cover its purpose")
	}
}
