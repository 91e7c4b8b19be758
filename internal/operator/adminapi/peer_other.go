//go:build !linux

package adminapi

import "net"

// peerUID is known on Linux only.
func peerUID(net.Conn) (int, bool) { return 0, false }
