package sentinel

import (
	"net"
	"strings"
	"sync"
	"time"

	"github.com/redoubt-kv/redoubt/internal/conf"
)

// raftWarningPeriod spaces the warnings of one kind. Raft repeats an error several times a second while a peer is away.
const raftWarningPeriod = time.Minute

// raftLog takes raft's log lines. Errors become warnings, and the rest is verbose.
type raftLog struct {
	log *conf.Logger

	mu       sync.Mutex
	warnedAt map[string]time.Time // by message, of which raft has a fixed set; the values come after it
}

func (w *raftLog) Write(p []byte) (int, error) {
	line := strings.TrimSpace(string(p))
	_, text, isError := strings.Cut(line, " [ERROR] ")
	selfInflicted := strings.Contains(text, net.ErrClosed.Error()) // this sentinel is stopping or standing aside
	if isError && !selfInflicted && w.due(text) {
		w.log.Warningf("%s", text)
	} else {
		w.log.Verbosef("%s", line)
	}
	return len(p), nil
}

// due takes a text of the form "raft: message: name=value ...".
func (w *raftLog) due(text string) bool {
	_, message, _ := strings.Cut(text, ": ")
	message, _, _ = strings.Cut(message, ": ")
	w.mu.Lock()
	defer w.mu.Unlock()
	if at, ok := w.warnedAt[message]; ok && time.Since(at) < raftWarningPeriod {
		return false
	}
	w.warnedAt[message] = time.Now()
	return true
}
