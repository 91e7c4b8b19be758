package daemon

import (
	"context"

	"github.com/epassca/epassca/internal/adminapi"
)

func (a *Appliance) runRepository(context.Context, *adminapi.Backend) {}
