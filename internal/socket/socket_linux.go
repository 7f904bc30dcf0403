package socket

import (
	"io"
	"net"
	"os"
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// net.Conn reads until it gets EAGAIN before it waits, so each request costs a read that finds nothing. With TCP_INQ
// the kernel says in each read whether more is waiting, a FIN included, and Pump can wait at once. It must stay inside
// one RawConn.Read to do so: entering anew forgets a readiness event that came in between.
//
// TCP_INQ says nothing of a reset that came with the data, and no later event does. So Pump waits at once only if a write
// has succeeded since the read, which shows that the connection outlived it. Other input, such as half a request, is
// followed by one more read.
//
// The calls cannot block, so they are made without telling the scheduler.

type direct struct {
	raw     syscall.RawConn // nil if the fast paths do not apply
	fd      uintptr
	wrote   bool // TryWrite has succeeded since the last read
	header  unix.Msghdr
	vector  unix.Iovec
	control struct {
		unix.Cmsghdr
		waiting int32
		_       int32
	}
}

func newDirect(conn net.Conn) (d direct) {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return d
	}
	raw, err := tcp.SyscallConn()
	if err == nil && raw.Control(func(fd uintptr) {
		d.fd = fd
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_INQ, 1) // without it, reads just say nothing
	}) == nil {
		d.raw = raw
	}
	return d
}

// Pump feeds r until it says to stop, which returns nil, or the connection fails.
func (s *Socket) Pump(r Receiver) error {
	if s.raw == nil {
		return s.pumpPortably(r)
	}
	var failure error
	err := s.raw.Read(func(uintptr) (done bool) {
		for {
			n, more, errno := s.receive(r.Space())
			s.wrote = false
			switch {
			case errno == unix.EAGAIN:
				return false
			case errno == unix.EINTR:
			case errno != 0:
				failure = os.NewSyscallError("recvmsg", errno)
				return true
			case n == 0:
				failure = io.EOF
				return true
			case !r.Received(n):
				return true
			case more:
				runtime.Gosched() // a client that never pauses must not keep the processor
			case s.wrote || s.fed:
				return false
			}
		}
	})
	if failure != nil {
		return failure
	}
	return err
}

func (s *Socket) receive(b []byte) (n int, more bool, errno syscall.Errno) {
	s.vector.Base = &b[0]
	s.vector.SetLen(len(b))
	s.header.Iov, s.header.Iovlen = &s.vector, 1
	s.header.Control = (*byte)(unsafe.Pointer(&s.control))
	s.header.SetControllen(int(unsafe.Sizeof(s.control)))
	count, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, s.fd, uintptr(unsafe.Pointer(&s.header)), 0)
	return int(count), s.header.Controllen == 0 || s.control.waiting != 0, errno
}

// TryWrite writes what it can of b, which is not empty, without blocking. The caller writes the rest to the
// connection, and so learns of any error. Only the goroutine that pumps may call it.
func (s *Socket) TryWrite(b []byte) int {
	if s.raw == nil {
		return 0
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, s.fd, uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), unix.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0
	}
	s.wrote = true
	return int(n)
}
