package daemon

import (
	"context"
	"crypto/tls"
	"net"
	"sync"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/operator/adminapi"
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
	local := a.httpServer(b.Handler())
	local.ConnContext = adminapi.SocketActor
	listeners := []listener{{"admin", l, local.Serve, local.Shutdown}}
	if a.Config.Admin.Listen == "" {
		return listeners, nil
	}
	if l, err = bind("operators", a.Config.Admin.Listen); err != nil {
		if f := fault.As(err); f != nil {
			err = f.WithHint("choose another address for admin.listen in %s", config.FileName)
		}
		return listeners, err
	}
	b.Listening["operators"] = l.Addr().String()
	remote := a.httpServer(b.Handler())
	l = tls.NewListener(l, a.operatorTLS())
	return append(listeners, listener{"operators", l, remote.Serve, remote.Shutdown}), nil
}

// operatorTLS has the handshake prove the client's key, and leaves it to each request to say whose that is.
func (a *Appliance) operatorTLS() *tls.Config {
	id := &tlsIdentity{Appliance: a, listener: "operators", hosts: a.Config.Admin.Hosts}
	if len(id.hosts) == 0 {
		id.hosts = []string{a.Config.Epass.URL.Hostname(), "localhost", "127.0.0.1", net.IPv6loopback.String()}
	}
	if err := id.renew(context.Background()); err != nil {
		a.log.Error("the operators' listener has no certificate yet", "error", err)
	}
	var renewing sync.Mutex
	return &tls.Config{
		MinVersion: tls.VersionTLS13, ClientAuth: tls.RequestClientCert, SessionTicketsDisabled: true, NextProtos: []string{"http/1.1"},
		// Operators are few, so each handshake can afford to see whether the certificate is due. It is issued at the
		// start too, so that they can get in while the token is down.
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if renewing.TryLock() {
				defer renewing.Unlock()
				if err := id.renew(hello.Context()); err != nil {
					a.log.Debug("cannot renew the operators' listener's certificate", "error", err)
				}
			}
			return id.get(hello)
		},
	}
}
