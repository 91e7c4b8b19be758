package adminapi

import (
	"net"

	"golang.org/x/sys/unix"
)

func peerUID(conn net.Conn) (uid int, ok bool) {
	c, isUnix := conn.(*net.UnixConn)
	if !isUnix {
		return 0, false
	}
	if raw, err := c.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // on failure ok stays false
			if cred, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				uid, ok = int(cred.Uid), true
			}
		})
	}
	return uid, ok
}
