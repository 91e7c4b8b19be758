package config

// Admin is the [admin] table.
type Admin struct{}

func defaultAdmin() Admin { return Admin{} }

func (Admin) check() error { return nil }

const adminTemplate = "[admin]\n"
