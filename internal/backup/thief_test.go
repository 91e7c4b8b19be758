package backup

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"

	"filippo.io/age"

	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/storetest"
	"github.com/epassca/epassca/internal/testkit/catest"
)

func TestBackupThiefCannotReadIt(t *testing.T) {
	const text = "the text of a record"
	ctx, s := t.Context(), newSource(t, func(store.Backend) {})
	catest.Must(t, s.Store.Write(ctx, &store.Edit{Documents: []store.Document{{Kind: storetest.Fleeting, Name: "a", Value: []byte(text)}}}))
	var b bytes.Buffer
	catest.Must(t, s.Write(ctx, &b))
	data := b.Bytes()
	f, err := Open(ctx, bytes.NewReader(data), s.Token, nil)
	catest.Must(t, err)
	for _, known := range []string{text, f.Config[:40], "backup.add-key"} {
		if bytes.Contains(data, []byte(known)) {
			t.Errorf("the file shows %q", known)
		}
	}

	// The thief's appliance has the same seed, and so keys with the very ids that the file names.
	if _, err := Open(ctx, bytes.NewReader(data), newSource(t, func(store.Backend) {}).Token, nil); !errors.Is(err, ErrDamaged) {
		t.Errorf("another token: %v", err)
	}

	spy := spyingIdentity{Identity: identity{f}}
	_, err = age.Decrypt(bytes.NewReader(data), &spy)
	if catest.Must(t, err); len(spy.stanzas) != 1 || bytes.Contains(slices.Concat(data, spy.stanzas[0].Body), spy.key) {
		t.Error("the file gives its key to more than the token")
	}
}

// spyingIdentity keeps what age gives to an identity, and gets from it.
type spyingIdentity struct {
	age.Identity
	stanzas []*age.Stanza
	key     []byte
}

func (s *spyingIdentity) Unwrap(stanzas []*age.Stanza) (_ []byte, err error) {
	s.stanzas = stanzas
	s.key, err = s.Identity.Unwrap(stanzas)
	return s.key, err
}

// Anyone who has the database can encrypt to the backup key, and a stream that was once read shows its signature.
func TestASignatureCountsOnlyForItsOwnStream(t *testing.T) {
	ctx, s := t.Context(), newSource(t, func(store.Backend) {})
	var b bytes.Buffer
	catest.Must(t, s.Write(ctx, &b))
	f := &File{token: s.Token}
	decrypted, err := age.Decrypt(&b, identity{f})
	catest.Must(t, err)
	plain, err := io.ReadAll(decrypted)
	catest.Must(t, err)
	for organisation, want := range map[string]error{"O=Test": nil, "O=Fake": ErrForged} {
		var again bytes.Buffer
		w, err := age.Encrypt(&again, f.keys)
		catest.Must(t, err)
		_, err = w.Write(bytes.Replace(plain, []byte("O=Test"), []byte(organisation), 1))
		catest.Must(t, errors.Join(err, w.Close()))
		if _, err := Open(ctx, bytes.NewReader(again.Bytes()), s.Token, nil); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", organisation, err, want)
		}
	}
}
