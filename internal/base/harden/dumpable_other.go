//go:build !linux

package harden

func undumpable() error { return nil }
