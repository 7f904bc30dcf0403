// Package socket reads and writes a connection with fewer system calls than net.Conn makes. A request that is not
// pipelined costs little else, so this is what keeps pace with an event loop.
//
// A Socket belongs to the goroutine that will close its connection. Others stop it by setting a past deadline,
// never by Close, which would wait for Pump to return.
package socket

import "net"

// Receiver takes a connection's input.
type Receiver interface {
	// Space returns room to read into.
	Space() []byte
	// Received says that n bytes were read into it, and reports whether to go on.
	Received(n int) bool
}

// Socket wraps a connection.
type Socket struct {
	conn net.Conn
	fed  bool
	direct
}

// New wraps conn, which may be of any kind. Plain TCP on Linux gets the fast paths.
func New(conn net.Conn) *Socket { return &Socket{conn: conn, direct: newDirect(conn)} }

// ExpectFeed says that another goroutine writes to the connection regularly, and will notice if it is reset. Input that
// gets no reply then costs no second read.
func (s *Socket) ExpectFeed() { s.fed = true }

func (s *Socket) pumpPortably(r Receiver) error {
	for {
		n, err := s.conn.Read(r.Space())
		if n > 0 && !r.Received(n) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}
