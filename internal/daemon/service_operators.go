package daemon

import (
	"context"
	"crypto/tls"
	"net"
	"sync"

	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/operator/adminapi"
)

var socketService = service{
	name: "admin", listen: adminapi.Listen, share: smallShare,
	address: func(c *config.Config) string { return c.Path(".") },
	build: func(n *node, connections int) (endpoint, error) {
		server := n.httpServer(n.backend.Handler(), connections)
		server.ConnContext = adminapi.SocketActor
		return endpoint{server: server}, nil
	},
}

var operatorsService = service{
	name: "operators", setting: "admin.listen", share: smallShare,
	address: func(c *config.Config) string { return c.Admin.Listen },
	build: func(n *node, connections int) (endpoint, error) {
		return endpoint{server: n.httpServer(n.backend.Handler(), connections), tls: n.operatorTLS()}, nil
	},
}

// operatorTLS has the handshake prove the client's key, and leaves it to each request to say whose that is.
func (a *Appliance) operatorTLS() *tls.Config {
	id := &tlsIdentity{Appliance: a, listener: "operators", hosts: a.Config.Admin.Hosts}
	if len(id.hosts) == 0 {
		id.hosts = []string{a.Config.Epass.URL.Hostname(), "localhost", "127.0.0.1", net.IPv6loopback.String()}
	}
	// The first certificate is issued now, so that operators can get in if the token goes down later.
	if err := id.renew(context.Background()); err != nil {
		a.log.Error("the operators' listener has no certificate yet", "error", err)
	}
	var renewing sync.Mutex
	return &tls.Config{
		MinVersion: tls.VersionTLS13, ClientAuth: tls.RequestClientCert, SessionTicketsDisabled: true, NextProtos: []string{"http/1.1"},
		// Operators are few, so each handshake can afford to see whether the certificate is due.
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
