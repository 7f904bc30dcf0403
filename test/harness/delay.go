package harness

import (
	"bytes"
	"io"
	"net"
	"time"
)

// maxInFlight bounds the chunks on a delayed connection, as a TCP window would. It allows 100,000 a second at 40 ms.
const maxInFlight = 4096

// delayLine delivers each chunk in order and after its delay, and takes further chunks meanwhile.
type delayLine struct {
	to     io.Writer
	chunks chan chunk    // nil until something is delayed, so that other connections pay nothing
	ended  chan struct{} // closed when delivery has ended
}

type chunk struct {
	data []byte
	due  time.Time
}

func (l *delayLine) send(data []byte, delay time.Duration) error {
	if l.chunks == nil && delay == 0 {
		_, err := l.to.Write(data)
		return err
	}
	if l.chunks == nil {
		l.chunks = make(chan chunk, maxInFlight)
		l.ended = make(chan struct{})
		go l.deliver()
	}
	select {
	case l.chunks <- chunk{bytes.Clone(data), time.Now().Add(delay)}:
		return nil
	case <-l.ended:
		return net.ErrClosed
	}
}

func (l *delayLine) deliver() {
	defer close(l.ended)
	for c := range l.chunks {
		time.Sleep(time.Until(c.due))
		if _, err := l.to.Write(c.data); err != nil {
			return
		}
	}
}

// drain waits for what is in flight. Nothing may be sent afterwards.
func (l *delayLine) drain() {
	if l.chunks != nil {
		close(l.chunks)
		<-l.ended
	}
}
