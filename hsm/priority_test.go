package hsm

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// A model is a pool on a token that does some calls at once and queues the rest, in a bubble's time.
type model struct {
	*pool
	units chan struct{}
	cost  time.Duration
	key   pace
}

func simulate(t *testing.T, sessions, atOnce int, cost time.Duration, test func(*testing.T, *model)) {
	synctest.Test(t, func(t *testing.T) {
		p := &pool{module: &module{}, queue: make(chan *job, queueLength), ended: make(chan struct{})}
		p.lane.open(sessions)
		for range sessions {
			go func() { // as serve, which would close a session
				for {
					select {
					case j := <-p.queue:
						if j.started.CompareAndSwap(0, int64(time.Since(j.queued))+1) {
							j.done <- j.run(nil)
						}
					case <-p.ended:
						return
					}
				}
			}()
		}
		defer func() {
			time.Sleep(time.Hour)
			p.end(errClosed)
		}()
		test(t, &model{pool: p, units: make(chan struct{}, atOnce), cost: cost})
	})
}

func (m *model) call(yielding *yield) error {
	return m.schedule(yielding, defaultTimeout, defaultTimeout, func(*session) error {
		m.units <- struct{}{}
		time.Sleep(m.cost)
		<-m.units
		return nil
	})
}

// load runs callers of both kinds for 200 calls' time, and returns the answers that each kind got in it.
func (m *model) load(urgent, yielding int) (float64, float64) {
	var done [2]atomic.Int64
	var wg sync.WaitGroup
	end := time.Now().Add(200 * m.cost)
	for i := range urgent + yielding {
		key, count := &yield{&m.key, true}, &done[1]
		if i >= yielding {
			key, count = nil, &done[0]
		}
		wg.Go(func() {
			for time.Now().Before(end) && m.failure() == nil {
				if m.call(key) == nil && !time.Now().After(end) {
					count.Add(1)
				}
				time.Sleep(m.cost / 100) // which is the gap that a flood would rush into
			}
		})
	}
	wg.Wait()
	return float64(done[0].Load()), float64(done[1].Load())
}

func TestOthersKeepHalfTheirRateUnderAFloodWhichIsNotStarved(t *testing.T) {
	for _, token := range []struct{ sessions, atOnce int }{{8, 1}, {1, 1}, {8, 2}, {8, 8}} {
		for _, callers := range []int{1, 4, 32} {
			simulate(t, token.sessions, token.atOnce, 75*time.Millisecond, func(t *testing.T, m *model) {
				calm, _ := m.load(callers, 0)
				m.load(0, 16) // the lane is at its widest when the others come
				kept, flood := m.load(callers, 16)
				if kept < 0.6*calm || flood < 4 {
					t.Errorf("%+v, %d callers: %v of %v calls, and %v for the flood", token, callers, kept, calm, flood)
				}
			})
		}
	}
}

func TestYieldingCallsUseTheSessionsThatOthersLeave(t *testing.T) {
	for callers, least := range map[int]float64{0: 0.97 * 8, 1: 6} {
		simulate(t, 8, 8, 2*time.Millisecond, func(t *testing.T, m *model) {
			if _, got := m.load(callers, 16); got/200 < least {
				t.Errorf("beside %d callers they used %.1f sessions", callers, got/200)
			}
		})
	}
}

func TestLaneWidensAgainOnATokenThatHasBecomeSlower(t *testing.T) {
	simulate(t, 8, 8, 2*time.Millisecond, func(t *testing.T, m *model) {
		m.load(0, 16)
		m.cost = 200 * time.Millisecond
		if _, got := m.load(0, 16); got/200 < 6 {
			t.Errorf("they used %.1f sessions", got/200)
		}
	})
}

func TestACallThatArrivesInAFloodFindsAShortQueue(t *testing.T) {
	for _, c := range []struct {
		atOnce     int
		cost, most time.Duration
	}{{1, 75 * time.Millisecond, 300 * time.Millisecond}, {8, 2 * time.Millisecond, 4 * time.Millisecond}} {
		simulate(t, 8, c.atOnce, c.cost, func(t *testing.T, m *model) {
			go m.load(0, 64)
			time.Sleep(100 * c.cost)
			began := time.Now()
			if err := m.call(nil); err != nil || time.Since(began) > c.most {
				t.Errorf("%d at once: %v after %v", c.atOnce, err, time.Since(began))
			}
		})
	}
}

func TestAQueueInsideTheModuleIsNoHang(t *testing.T) {
	simulate(t, 8, 1, 2*time.Second, func(t *testing.T, m *model) {
		if m.load(8, 0); m.failure() != nil {
			t.Error(m.failure())
		}
	})
}

func TestAStuckCallHangsAfterOneLimitOrBesideAnswersOneForEachSession(t *testing.T) {
	for callers, want := range map[int]time.Duration{0: defaultTimeout, 1: 4 * defaultTimeout} {
		simulate(t, 4, 4, time.Second, func(t *testing.T, m *model) {
			go m.load(callers, 0)
			began := time.Now()
			err := m.schedule(nil, defaultTimeout, defaultTimeout, func(*session) error {
				time.Sleep(time.Minute)
				return nil
			})
			if !errors.Is(err, errHung) || time.Since(began).Round(time.Millisecond) != want {
				t.Errorf("beside %d callers: %v after %v", callers, err, time.Since(began))
			}
		})
	}
}

func TestWaitingForTheLaneEndsWithPatienceOrThePool(t *testing.T) {
	simulate(t, 1, 1, time.Second, func(t *testing.T, m *model) {
		m.lane.enter(false, time.Second, nil)
		if err := m.call(&yield{key: &m.key}); !errors.Is(err, errBusy) || m.failure() != nil {
			t.Errorf("got %v, and the pool %v", err, m.failure())
		}
		m.end(errRestarted)
		began := time.Now()
		if err := m.call(&yield{key: &m.key}); !lost(err) || time.Since(began) != 0 {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
	})
}

func TestAFloodInTheLastLineDoesNotDelayTheFirst(t *testing.T) {
	for _, others := range []int{0, 1} {
		simulate(t, 8, 1, 75*time.Millisecond, func(t *testing.T, m *model) {
			go m.load(others, 32)
			for range 8 {
				time.Sleep(time.Second)
				began := time.Now()
				if err := m.call(&yield{key: &m.key}); err != nil || time.Since(began) > time.Second {
					t.Errorf("beside %d others: %v after %v", others, err, time.Since(began))
				}
			}
		})
	}
}

func TestARestIsBoundedAndEndsWithTheOtherWork(t *testing.T) {
	for busy, most := range map[time.Duration]time.Duration{0: quiet, time.Minute: maxRest} {
		simulate(t, 8, 8, 3*time.Second, func(t *testing.T, m *model) {
			m.key.Store(int64(time.Second))
			go m.schedule(nil, time.Hour, time.Hour, func(*session) error { //nolint:errcheck // it cannot fail
				time.Sleep(m.cost + busy)
				return nil
			})
			err := m.call(&yield{key: &m.key})
			began := time.Now()
			err = errors.Join(err, m.call(&yield{key: &m.key}))
			if rest := time.Since(began) - m.cost; err != nil || rest != most {
				t.Errorf("%v after a rest of %v, want %v", err, rest, most)
			}
		})
	}
}

func TestNoPaceIsLearntBehindAGeneration(t *testing.T) {
	simulate(t, 8, 1, 2*time.Second, func(t *testing.T, m *model) {
		time.AfterFunc(time.Second, m.module.occupy(time.Minute))
		if err := m.call(&yield{key: &m.key}); err != nil || m.key.Load() != 0 {
			t.Errorf("got %v and a pace of %v", err, time.Duration(m.key.Load()))
		}
	})
}
