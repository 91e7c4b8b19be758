package adminapi

import (
	"cmp"
	"context"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/store"
)

// refusals rations the entries about refused requests, by actor, so that nobody fills the disk or crowds out another
// actor's entries. All strangers are one actor. What is not written is counted, and the count is written later.
type refusals struct {
	sync.Mutex
	byActor map[string]*ration
}

type ration struct {
	*rate.Limiter
	skipped int
}

func (r *refusals) allow(actor string, admitted bool) bool {
	r.Lock()
	defer r.Unlock()
	if r.byActor == nil {
		r.byActor = map[string]*ration{}
	}
	key, every, burst := actor+" out", 10*time.Minute, 20
	if admitted {
		key, every, burst = actor+" in", 10*time.Second, 200
	}
	if r.byActor[key] == nil {
		r.byActor[key] = &ration{Limiter: rate.NewLimiter(rate.Every(every), burst)}
	}
	allowed := r.byActor[key].Allow()
	if !allowed {
		r.byActor[key].skipped++
	}
	return allowed
}

// logRefusal records nothing that the caller wrote, and no address: only our own names for the caller, the operation
// and the fault.
func (b *Backend) logRefusal(ctx context.Context, actor string, admitted bool, operation string, err error) {
	if b.refusals.allow(actor, admitted) {
		b.record(ctx, actor, "admin.refuse", audit.Detail{"operation": operation, "code": cmp.Or(fault.Code(err), "internal")})
	}
}

func (b *Backend) record(ctx context.Context, actor, action string, detail audit.Detail) {
	entry := audit.New(audit.WithActor(ctx, actor), b.CA.Now(), action, detail)
	// Hanging up must not keep a refusal out of the log.
	if err := b.Store.Write(context.WithoutCancel(ctx), &store.Edit{Audit: []audit.Entry{entry}}); err != nil {
		b.Log.Error("cannot log a refusal", "actor", actor, "error", err)
	}
}

// FlushRefusals logs how many refusals went unlogged, within the same ration unless this is the last chance.
func (b *Backend) FlushRefusals(ctx context.Context, last bool) {
	counts := map[string]int{}
	b.refusals.Lock()
	for key, r := range b.refusals.byActor {
		if r.skipped > 0 && (last || r.Tokens() > 0.5) {
			r.Reserve() // on credit, or a steady flood would take each token before this could
			counts[key[:strings.LastIndexByte(key, ' ')]] += r.skipped
			r.skipped = 0
		}
	}
	b.refusals.Unlock()
	for actor, n := range counts {
		b.record(ctx, actor, "admin.refuse-more", audit.Detail{"count": strconv.Itoa(n)})
	}
}
