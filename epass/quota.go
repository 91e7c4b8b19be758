package epass

import (
	"context"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/serve/problem"
	"github.com/epassca/epassca/internal/store"
)

// A quota of N is N places a day, and a registration commits a row for one that is free. So nodes count as one, with
// no row that they all rewrite. A row is empty and named by a keyed hash, so it does not say whose place it is.
var quotaPlaces = store.Declare[[]byte](store.Kind{Name: "quota-place", Unaudited: true, Unauthenticated: true, Expires: true, Busy: true})

const (
	maxQuota = 1_000_000
	// maxProbes bounds one request's search for a free place. It fails only with a quota that is all but used up.
	maxProbes = 2000
	day       = 24 * time.Hour
)

// walk is one node's way through a program's places for one day. Each node takes its own random order, so that two
// seldom want the same place at once.
type walk struct {
	day   time.Time
	quota int
	// order holds the places that this node has not found taken, and that none of its requests has now.
	order []int32
}

type quotas struct {
	mu    sync.Mutex
	walks map[string]*walk
}

// next takes a place off the program's walk, and returns the function that puts it back.
func (q *quotas) next(p *program, today time.Time) (place int32, putBack func(), ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	w := q.walks[p.Name]
	if w == nil || !w.day.Equal(today) || w.quota != p.DailyQuota {
		w = &walk{day: today, quota: p.DailyQuota, order: make([]int32, p.DailyQuota)}
		for i := range w.order {
			w.order[i] = int32(i)
		}
		rand.Shuffle(len(w.order), func(i, j int) { w.order[i], w.order[j] = w.order[j], w.order[i] })
		if q.walks == nil {
			q.walks = map[string]*walk{}
		}
		q.walks[p.Name] = w
	}
	last := len(w.order) - 1
	if last < 0 {
		return 0, nil, false
	}
	place, w.order = w.order[last], w.order[:last]
	return place, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		w.order = append(w.order, place)
	}, true
}

// withinQuota runs register, which commits a change from checkTicket, with one of the program's places in that change.
func (s *Service) withinQuota(ctx context.Context, change *store.Change, register func() error) error {
	p, err := s.programs.parsed(change.Unchanged[0]) // the version that the change depends on
	if err != nil {
		return err
	}
	putBack, err := s.takePlace(ctx, p, change)
	if err != nil {
		return err
	}
	if err := register(); err != nil {
		putBack() // if it was committed after all, the next request finds it taken
		return err
	}
	s.tally.Add(p.Name)
	return nil
}

func (s *Service) takePlace(ctx context.Context, p *program, change *store.Change) (putBack func(), _ error) {
	now := s.ca.Now()
	today := now.Truncate(day)
	add := func(row store.Row[[]byte]) {
		row.Expires = today.Add(day)
		change.Documents = append(change.Documents, row.With(nil))
	}
	if p.DailyQuota == 0 {
		// If only some registrations wrote a row, that would tell which programs they came from.
		list, err := s.publicList(ctx)
		if err == nil && list.anyQuota {
			add(quotaPlaces.New(hex.EncodeToString(holderapi.Random(holderapi.HashSize))))
		}
		return func() {}, err
	}
	for range maxProbes {
		place, putBack, ok := s.quotas.next(p, today)
		if !ok {
			break
		}
		row, err := quotaPlaces.Get(ctx, s.store, hex.EncodeToString(s.repo.hash("quota", fmt.Appendf(nil, "%s %d %d", p.Name, today.Unix(), place))))
		if err != nil {
			putBack()
			return nil, err
		} else if row.Version == 0 {
			add(row)
			return putBack, nil
		}
	}
	s.tally.Refuse(p.Name, now)
	return nil, problem.RetryAfter(fault.New(fault.TooMany, "program-quota", "the ticket's program has made as many epasses as it may today").
		WithHint("get a new ticket after midnight, UTC"), today.Add(day).Sub(now))
}

// SetProgramQuota limits how many epasses a program's tickets make in a day, in UTC. 0 means no limit.
func (s *Service) SetProgramQuota(ctx context.Context, name string, daily int) (Program, error) {
	return s.updateProgram(ctx, name, "program.set", func(p *Program) error {
		p.DailyQuota = daily
		return p.normalize()
	})
}
