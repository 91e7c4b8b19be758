package authentic

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/bolt"
	"github.com/epassca/epassca/internal/store/storetest"
	"github.com/epassca/epassca/internal/token/envelope"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

var (
	plain         = store.Declare[string](store.Kind{Name: "plain", Unaudited: true, Expires: true})
	witnessed     = store.Declare[string](store.Kind{Name: "witnessed", Unaudited: true, Witnessed: true})
	alsoWitnessed = store.Declare[string](store.Kind{Name: "also-witnessed", Unaudited: true, Witnessed: true})
	someEntry     = storetest.Registration(0).Audit
)

// rig's raw is the database as its writer has it.
type rig struct {
	*testing.T
	raw     store.Backend
	options Options
}

func (r *rig) is(err, want error) {
	r.Helper()
	if !errors.Is(err, want) {
		r.Fatalf("got %v, want %v", err, want)
	}
}

func (r *rig) must(err error) { r.Helper(); r.is(err, nil) }

func newRig(t *testing.T) *rig {
	r, token := &rig{T: t}, softhsmtest.Open(t)
	sealing, err := envelope.Generate(token, "k", envelope.HPKE, func(alg hsm.Algorithm, usage hsm.Usage) ([]byte, crypto.PublicKey, error) {
		pub, err := token.GenerateKey([]byte("k"), "k", alg, usage)
		return []byte("k"), pub, err
	})
	r.must(err)
	signing, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	r.must(err)
	r.options = Options{Sealing: sealing, Signing: signing, MayAdopt: true, Progress: func(int, int) {}, Log: slog.New(slog.DiscardHandler)}
	r.options = r.newNode()
	r.raw = r.newDatabase()
	return r
}

func (r *rig) newDatabase() store.Backend {
	db, err := bolt.Create(filepath.Join(r.TempDir(), "db"))
	r.must(err)
	r.Cleanup(func() { r.must(db.Close()) })
	return db
}

func (r *rig) newNode() Options {
	o := r.options
	o.Witness = filepath.Join(r.TempDir(), WitnessFile)
	return o
}

func (r *rig) open(o Options) *Store {
	r.Helper()
	s, err := Open(r.Context(), r.raw, o)
	r.must(err)
	return s
}

func (r *rig) write(s store.Backend, table store.Table[string], name, value string) store.Document {
	r.Helper()
	row, err := table.Get(r.Context(), s, name)
	r.must(err)
	c := store.Change{Documents: []store.Document{row.With(value)}}
	r.must(s.Commit(r.Context(), &c))
	return c.Documents[0]
}

// plant writes d as it is, over whatever is there.
func (r *rig) plant(d store.Document) {
	r.Helper()
	there, _ := r.raw.Document(r.Context(), d.Kind, d.Name)
	d.Version = there.Version
	r.must(r.raw.Commit(r.Context(), &store.Change{Documents: []store.Document{d}, Audit: someEntry}))
}

func second[T any](_ T, err error) error { return err }

func TestEveryPartOfADocumentIsCovered(t *testing.T) {
	r := newRig(t)
	s := r.open(r.options)
	for _, spoil := range []func(*store.Document){
		func(d *store.Document) { d.Value = []byte(`"other"`) },
		func(d *store.Document) { d.Name = "other" },
		func(d *store.Document) { d.Kind = "witnessed" },
		func(d *store.Document) { d.Expires = storetest.Epoch },
		func(d *store.Document) { d.Tag[0]++ },
		func(d *store.Document) { d.Tag = nil },
	} {
		d := r.write(s, plain, rand.Text(), "value")
		r.must(second(s.Document(t.Context(), d.Kind, d.Name)))
		spoil(&d)
		r.plant(d)
		r.is(second(s.Document(t.Context(), d.Kind, d.Name)), ErrForged)
		r.is(second(s.Documents(t.Context(), d.Kind, store.Page{Prefix: d.Name})), ErrForged)
	}
}

// misindexed finds one account under every MBUN.
type misindexed struct{ store.Backend }

func (m misindexed) AccountByMBUN(ctx context.Context, _ string) (store.Account, error) {
	return m.Account(ctx, []byte("user-0"))
}

func TestAnAccountThatWasChangedHasNothingToOpen(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	s := r.open(r.options)
	sealed := func(a store.Account, err error) string { r.must(err); return string(a.Sealed) }
	for n, spoil := range []func(*store.Account){
		func(*store.Account) {},
		func(a *store.Account) { a.Sealed = append(a.Sealed, 0) },
		func(a *store.Account) { a.Sealed = []byte("sealed") },
		func(a *store.Account) { a.MBUNs = append(a.MBUNs, "another") },
		func(a *store.Account) { a.Key = []byte("user-9") },
	} {
		c := storetest.Registration(n)
		r.must(s.Commit(ctx, &c))
		a, err := r.raw.Account(ctx, c.Accounts[0].Key)
		r.must(err)
		r.must(r.raw.Commit(ctx, &store.Change{RemoveAccounts: []store.Account{a}, Audit: someEntry}))
		a.Version = 0
		spoil(&a)
		r.must(r.raw.Commit(ctx, &store.Change{Accounts: []store.Account{a}, Audit: someEntry}))
		page, err := s.Accounts(ctx, nil, n+1)
		got := [3]string{sealed(s.Account(ctx, a.Key)), sealed(s.AccountByMBUN(ctx, a.MBUNs[0])), sealed(page[n], err)}
		if want := map[bool][3]string{true: {"sealed", "sealed", "sealed"}}[n == 0]; got != want {
			t.Errorf("case %d: got %q", n, got)
		}
	}
	s.Backend = misindexed{r.raw}
	if got := sealed(s.AccountByMBUN(ctx, "mbun-1")); got != "" {
		t.Errorf("another MBUN's account is given as %q", got)
	}
}

func TestNodesRememberWhatTheyWroteOrReviewed(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	nodes := []Options{r.options, r.newNode()}
	writer, other := r.open(nodes[0]), r.open(nodes[1])
	old := r.write(writer, witnessed, "a", "old")
	r.write(writer, witnessed, "a", "new")
	r.must(other.Review(ctx))
	r.plant(old)
	for _, s := range []*Store{writer, other, r.open(nodes[0]), r.open(nodes[1])} {
		r.is(second(witnessed.Get(ctx, s, "a")), ErrRolledBack)
		r.is(second(witnessed.All(ctx, s)), ErrRolledBack)
	}
	d, err := r.raw.Document(ctx, old.Kind, old.Name)
	r.must(errors.Join(err, r.raw.Commit(ctx, &store.Change{RemoveDocuments: []store.Document{d}})))
	r.is(second(witnessed.Get(ctx, other, "a")), ErrRolledBack)
	r.is(other.Review(ctx), ErrRolledBack)

	// This is the way out that the error names.
	r.must(os.Remove(nodes[1].Witness))
	r.must(r.open(nodes[1]).Review(ctx))
	r.must(os.WriteFile(nodes[1].Witness, nil, 0o600))
	if err := second(Open(ctx, r.raw, nodes[1])); err == nil {
		t.Error("an empty witness passes for none")
	}
}

func TestAReadThatAWriteOvertakesIsNoRollback(t *testing.T) {
	r := newRig(t)
	s := r.open(r.options)
	r.write(s, witnessed, "a", "old")
	s.Backend = &overtaken{r.raw, func() { r.write(s, witnessed, "a", "new") }}
	r.must(second(witnessed.Get(t.Context(), s, "a")))
}

type overtaken struct {
	store.Backend
	by func()
}

func (o *overtaken) Document(ctx context.Context, kind, name string) (store.Document, error) {
	d, err := o.Backend.Document(ctx, kind, name)
	if by := o.by; by != nil {
		o.by = nil
		by()
	}
	return d, err
}

func TestAdoptionGoesOnAfterAnInterruptionAndHappensOnce(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	const accounts = 2*store.MaxPage + 1
	c := store.Change{Audit: someEntry}
	for n := range accounts {
		c.Accounts = append(c.Accounts, storetest.Registration(n).Accounts...)
		c.Documents = append(c.Documents, plain.New(fmt.Sprint(n)).With("value"))
	}
	r.must(r.raw.Commit(ctx, &c))
	strict := r.newNode()
	strict.MayAdopt = false
	r.is(second(Open(ctx, r.raw, strict)), ErrRolledBack)

	interrupted, cancel := context.WithCancel(ctx)
	first := r.options
	first.Progress = func(int, int) { cancel() }
	r.is(second(Open(interrupted, r.raw, first)), context.Canceled)
	unfinished, err := storedAnchor.Peek(ctx, r.raw)
	r.must(err)

	var wg sync.WaitGroup
	for _, o := range []Options{r.options, r.newNode(), r.newNode()} {
		wg.Go(func() {
			if _, err := Open(ctx, r.raw, o); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	s := r.open(strict)
	rows, err := plain.All(ctx, s)
	if r.must(err); len(rows) != accounts {
		t.Errorf("%d documents are left", len(rows))
	}
	for _, want := range c.Accounts {
		if a, err := s.Account(ctx, want.Key); err != nil || string(a.Sealed) != "sealed" {
			t.Fatalf("%s: %q, %v", want.Key, a.Sealed, err)
		}
	}

	// A writer who has kept the unfinished anchor cannot have records adopted again.
	r.plant(unfinished)
	r.is(second(Open(ctx, r.raw, r.options)), ErrRolledBack)
}

func TestAnAnchorCountsOnlyFromTheToken(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	r.open(r.options)
	anchorBy := func(signing crypto.Signer) store.Document {
		o, db := r.newNode(), r.newDatabase()
		o.Signing = signing
		r.must(second(Open(ctx, db, o)))
		d, err := storedAnchor.Peek(ctx, db)
		r.must(err)
		return d
	}
	writers, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	r.must(err)
	r.plant(anchorBy(writers))
	r.is(second(Open(ctx, r.raw, r.newNode())), ErrForged)

	// One that the token made for another database, such as a drill's, is genuine but not ours.
	other := anchorBy(r.options.Signing)
	r.plant(other)
	r.is(second(Open(ctx, r.raw, r.options)), ErrRolledBack)

	other.Value = bytes.Replace(other.Value, []byte(`"complete":true`), []byte(`"complete":false`), 1)
	r.plant(other)
	r.is(second(Open(ctx, r.raw, r.newNode())), ErrForged)
}

// A writer has the code. If two databases gave a record one tag, they could make it in a database of their own.
func TestATagCountsOnlyInItsOwnDatabase(t *testing.T) {
	r := newRig(t)
	s := r.open(r.options)
	other, err := Open(t.Context(), r.newDatabase(), r.newNode())
	r.must(err)
	r.plant(r.write(other, plain, "a", "value"))
	r.is(second(plain.Get(t.Context(), s, "a")), ErrForged)
}

func TestATagFitsNoOtherAccountMadeOfTheSameBytes(t *testing.T) {
	s := &Store{key: []byte("key"), log: slog.New(slog.DiscardHandler)}
	own := store.Account{Key: []byte("key"), Sealed: []byte("sealed"), MBUNs: []string{"own"}}
	opens := func(tag []byte, a store.Account) bool {
		a.Sealed = slices.Concat(tag, a.Sealed)
		return s.untag(a).Sealed != nil
	}
	if !opens(s.accountTag(own), own) {
		t.Fatal("the genuine account is refused")
	}
	for what, a := range map[string]store.Account{
		"another MBUN":     {Key: own.Key, Sealed: own.Sealed, MBUNs: []string{"two"}},
		"a moved boundary": {Key: own.Key, Sealed: []byte("sealedo"), MBUNs: []string{"wn"}},
		"two parts as one": {Key: own.Key, Sealed: []byte("sealed\x00\x00\x00\x00own")},
	} {
		if opens(s.accountTag(own), a) {
			t.Errorf("%s passes", what)
		}
	}

	d := store.Document{Kind: "plain", Name: "a", Expires: time.Unix(7, 0), Value: []byte("value")}
	tag := s.documentTag(d, 1)
	recast := store.Account{Key: []byte(d.Kind), Sealed: []byte(d.Name), MBUNs: []string{string(tag[:generationSize]), "7", "value"}}
	if opens(append([]byte{accountMark}, tag[generationSize:]...), recast) {
		t.Error("a document passes for an account")
	}
}

func TestWritingOneRecordForgetsNoOther(t *testing.T) {
	r := newRig(t)
	s := r.open(r.options)
	old := r.write(s, witnessed, "a", "old")
	r.write(s, witnessed, "a", "new")
	r.write(s, witnessed, "b", "of the same kind")
	r.write(s, alsoWitnessed, "a", "of another kind")
	r.plant(old)
	r.is(second(witnessed.Get(t.Context(), s, "a")), ErrRolledBack)
}

func TestAWitnessThatCouldNotBeSavedIsSavedLaterAndNotLowered(t *testing.T) {
	r := newRig(t)
	s := r.open(r.options)
	old := r.write(s, witnessed, "a", "old")
	dir := filepath.Dir(r.options.Witness)
	r.must(os.Rename(dir, dir+".away"))
	// The read that comes back with the old record is the first thing to happen once the directory is there again.
	s.Backend = &overtaken{r.raw, func() {
		r.write(s, witnessed, "a", "new")
		r.must(os.Rename(dir+".away", dir))
	}}
	r.must(second(witnessed.Get(t.Context(), s, "a")))
	r.plant(old)
	r.is(second(witnessed.Get(t.Context(), r.open(r.options), "a")), ErrRolledBack)
}

func TestTheWitnessBelongsToItsDirectorysOwner(t *testing.T) {
	r, want := newRig(t), os.Geteuid()
	if want == 0 { // only root can make a file for another
		want = 12345
		r.must(os.Chown(filepath.Dir(r.options.Witness), want, want))
	}
	r.open(r.options)
	info, err := os.Stat(r.options.Witness)
	if r.must(err); int(info.Sys().(*syscall.Stat_t).Uid) != want {
		t.Errorf("its owner is not %d", want)
	}
}
