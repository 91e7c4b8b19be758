package daemon

import (
	"github.com/epassca/epassca/internal/adminapi"
)

// listenForOperators binds the admin API's listeners. On failure it returns those that it has bound.
func (a *Appliance) listenForOperators(b *adminapi.Backend) ([]listener, error) {
	if err := a.openAudit(b); err != nil {
		return nil, err
	}
	l, err := adminapi.Listen(a.Config.Path("."))
	if err != nil {
		return nil, err
	}
	operators := a.httpServer(b.Handler())
	operators.ConnContext = adminapi.SocketActor
	return []listener{{"admin", l, operators.Serve, operators.Shutdown}}, nil
}
