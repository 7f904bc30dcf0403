package conf

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
)

// gatedOutput blocks every write until it is opened.
type gatedOutput struct {
	opened chan struct{}
	broken bool
	strings.Builder
}

func (o *gatedOutput) Write(b []byte) (int, error) { return o.WriteString(string(b)) }

func (o *gatedOutput) WriteString(s string) (int, error) {
	<-o.opened
	if o.broken {
		return 0, errors.New("no space left on device")
	}
	return o.Builder.WriteString(s)
}

func awaitIdle(t *testing.T, l *Logger) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); {
		l.Flush()
		l.queue.mu.Lock()
		idle := l.queue.drained == nil
		l.queue.mu.Unlock()
		if idle {
			return
		}
	}
	t.Fatal("the logger's goroutine never ended")
}

func TestBlockedOutputDropsAndCountsLines(t *testing.T) {
	t.Parallel()
	const lines = 30000
	output := &gatedOutput{opened: make(chan struct{})}
	l := NewLogger(output, Notice, 'M')
	for i := range lines {
		l.Noticef("line %d", i)
	}
	l.Flush() // must give up
	close(output.opened)
	awaitIdle(t, l)
	written := int64(strings.Count(output.String(), "* line "))
	if l.Dropped() == 0 || written+l.Dropped() != lines {
		t.Fatalf("%d lines written and %d dropped, of %d", written, l.Dropped(), lines)
	}
	if want := fmt.Sprintf("# Dropped %d log lines", l.Dropped()); !strings.Contains(output.String(), want) {
		t.Fatalf("the log lacks %q", want)
	}
}

func TestFailedWritesAreReportedOnceTheOutputWorks(t *testing.T) {
	output := &gatedOutput{opened: make(chan struct{}), broken: true}
	close(output.opened)
	l := NewLogger(output, Notice, 'M')
	l.Noticef("lost")
	l.Noticef("lost")
	awaitIdle(t, l)
	output.broken = false
	l.Noticef("kept")
	awaitIdle(t, l)
	if text := output.String(); !strings.Contains(text, "Dropped 2 log lines") || !strings.HasSuffix(text, "kept\n") {
		t.Fatalf("the log is %q", text)
	}
}

func TestFailedStartKeepsItsLastLine(t *testing.T) {
	output := &gatedOutput{opened: make(chan struct{})}
	close(output.opened)
	s := DefaultService(0)
	s.Log.Output = output
	err := s.Run(func() (Role, error) {
		own := s
		l, err := own.OpenLog('M')
		l.Warningf("last words")
		return nil, errors.Join(err, errors.New("cannot start"))
	})
	if err == nil || !strings.Contains(output.String(), "last words") {
		t.Fatalf("Run returned %v, and the log is %q", err, output.String())
	}
}
