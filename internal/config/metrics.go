package config

// Metrics is the [metrics] table.
type Metrics struct{}

func (Metrics) check() error { return nil }

const metricsTemplate = "[metrics]\n"
