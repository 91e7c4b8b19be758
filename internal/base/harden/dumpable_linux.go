package harden

import "golang.org/x/sys/unix"

// undumpable is needed beside RLIMIT_CORE, which Linux ignores when it pipes cores to a program.
func undumpable() error { return unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) }
