package config

// Repository is the [repository] table.
type Repository struct{}

func defaultRepository() Repository { return Repository{} }

func (Repository) check() error { return nil }

func (Repository) template() string { return "[repository]\n" }
