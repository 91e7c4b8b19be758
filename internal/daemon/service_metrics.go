package daemon

import "github.com/epassca/epassca/internal/config"

var metricsService = service{
	name: "metrics", onStatusOnly: true, flag: "--metrics-listen", share: smallShare,
	address: func(c *config.Config) string { return c.Metrics.Listen },
	build: func(n *node, connections int) (endpoint, error) {
		return endpoint{server: n.httpServer(n.metrics.Handler(), connections)}, nil
	},
}
