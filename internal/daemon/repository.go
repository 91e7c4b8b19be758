package daemon

import (
	"context"
	"time"

	"golang.org/x/time/rate"

	"github.com/epassca/epassca/internal/base/pause"
	"github.com/epassca/epassca/internal/operator/adminapi"
)

// repositoryInterval is how soon a node follows a rotation that another began, or tries again after a fault.
const repositoryInterval = 500 * time.Millisecond

// runRepository carries out rotations of the repository key, one that an earlier run left unfinished too.
func (a *Appliance) runRepository(ctx context.Context, b *adminapi.Backend) {
	logFailure := rate.Sometimes{Interval: 30 * time.Second}
	for ctx.Err() == nil {
		more, err := b.Epass.Reseal(ctx)
		if err != nil && ctx.Err() == nil {
			logFailure.Do(func() { a.log.Error("cannot follow the rotation of the repository key", "error", err) })
		}
		if !more {
			pause.For(ctx, repositoryInterval)
		}
	}
}
