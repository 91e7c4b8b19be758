package daemon

import (
	"context"

	"github.com/epassca/epassca/internal/adminapi"
)

// listenForOperators binds the admin API's listeners. On failure it returns those that it has bound.
func (a *Appliance) listenForOperators(b *adminapi.Backend) ([]listener, error) {
	l, err := adminapi.Listen(a.Config.Path("."))
	if err != nil {
		return nil, err
	}
	operators := a.httpServer(b.Handler())
	operators.ConnContext = adminapi.SocketActor
	return []listener{{"admin", l, operators.Serve, operators.Shutdown}}, nil
}

func (a *Appliance) runAudit(context.Context, *adminapi.Backend) {}
