package config

import "github.com/epassca/epassca/internal/base/tomlfile"

// Metrics is the [metrics] table.
type Metrics struct {
	// Listen is empty when there is to be no metrics listener.
	Listen string `toml:"listen"`
}

func (m Metrics) check() error {
	if m.Listen == "" {
		return nil
	}
	return tomlfile.Key("metrics.listen", CheckListen(m.Listen))
}

const metricsTemplate = `[metrics]
# Prometheus metrics at /metrics, over plain HTTP and to anyone who can connect. Off unless this is set.
# listen = "127.0.0.1:9464"
`
