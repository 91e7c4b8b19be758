package hsm

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/pkcs11"
)

// Callers are served in order, past the length of the queue too, and one that gives up is passed over.
func TestWaitersAreServedInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &pool{module: &module{live: true}, queue: make(chan *job, queueLength), ended: make(chan struct{})}
		var got, want []int
		for i := range 2 * queueLength {
			patience, wantErr := time.Second, errBusy
			if i%10 != 0 {
				patience, wantErr = time.Hour, nil
				want = append(want, i)
			}
			go func() {
				err := p.do(patience, time.Hour, func(*session) error {
					got = append(got, i)
					return nil
				})
				if !errors.Is(err, wantErr) {
					t.Errorf("caller %d: got %v, want %v", i, err, wantErr)
				}
			}()
			synctest.Wait()
		}
		time.Sleep(time.Minute)
		if err := p.failure(); err != nil {
			t.Errorf("being busy ended the pool: %v", err)
		}
		go p.serve(nil)
		synctest.Wait()
		if !slices.Equal(got, want) {
			t.Errorf("served %v", got)
		}
		p.module.live = false // there is no session to close
		p.end(errClosed)
	})
}

// ReadBackLoggedIn checks a signing key as if its token had taken a PIN that it does not require, which the shim cannot do.
func ReadBackLoggedIn(t *Token, id []byte) error {
	_, _, err := call(t, t.timeout, func(s *session) ([]string, error) {
		private, err := s.findOne(pkcs11.CKO_PRIVATE_KEY, id)
		if err != nil {
			return nil, err
		}
		loggedIn := *s
		loggedIn.slot.noLogin = false
		return loggedIn.readBack(private, keySpec{usage: Sign})
	})
	return err
}
