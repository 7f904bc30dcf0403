package conf

import (
	"errors"
	"fmt"
	"io"
	"log/syslog"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
	"unicode"
)

// Level is loglevel.
type Level uint8

// The levels, from the most talkative.
const (
	Debug Level = iota
	Verbose
	Notice
	Warning
	Nothing
)

// Log holds the directives about logging.
type Log struct {
	File           string // empty for Output
	Level          Level
	Syslog         bool
	SyslogIdent    string
	SyslogFacility uint8 // 0 for user, or n+1 for local n

	// Output replaces standard output, for a program that embeds a role. It has no directive.
	Output io.Writer
}

func (l *Log) settings() Table {
	return Table{
		String("logfile", &l.File).With(Fixed),
		Enum("loglevel", &l.Level, "debug", "verbose", "notice", "warning", "nothing"),
		Bool("syslog-enabled", &l.Syslog).With(Fixed),
		String("syslog-ident", &l.SyslogIdent).With(Fixed),
		Enum("syslog-facility", &l.SyslogFacility,
			"user", "local0", "local1", "local2", "local3", "local4", "local5", "local6", "local7").With(Fixed),
	}
}

// Logger writes lines in Redis's format. It is safe for concurrent use, and a nil Logger discards everything.
// Logging never waits for the output, so whoever closes a role calls Flush.
type Logger struct {
	level atomic.Uint32
	role  atomic.Uint32

	queue logQueue

	path   string // opened for each line, so that logrotate needs no signal
	output io.Writer
	syslog *syslog.Writer
}

// NewLogger returns a Logger that writes to output. role is the letter after the process ID: M for a master, S for a
// replica, X for a sentinel and P for a proxy.
func NewLogger(output io.Writer, level Level, role byte) *Logger {
	l := &Logger{output: output}
	l.SetLevel(level)
	l.SetRole(role)
	return l
}

// OpenLog returns the configured Logger, and writes the configuration's warnings to it.
func (s *Service) OpenLog(role byte) (*Logger, error) {
	l := NewLogger(s.Log.Output, s.Log.Level, role)
	if s.openedLog != nil {
		s.openedLog.Store(l)
	}
	if l.output == nil {
		l.output = os.Stdout
	}
	if s.Log.File != "" {
		l.path = s.Path(s.Log.File)
		if err := appendToFile(l.path, ""); err != nil {
			return nil, fmt.Errorf("logfile: %w", err)
		}
	}
	if s.Log.Syslog {
		facility := syslog.LOG_USER
		if n := s.Log.SyslogFacility; n > 0 {
			facility = syslog.LOG_LOCAL0 + syslog.Priority(n-1)*(syslog.LOG_LOCAL1-syslog.LOG_LOCAL0)
		}
		var err error
		if l.syslog, err = syslog.New(facility, s.Log.SyslogIdent); err != nil {
			l.Warningf("syslog-enabled: %v", err)
		}
	}
	for _, warning := range s.Warnings {
		l.Warningf("%s", warning)
	}
	return l, nil
}

// SetLevel changes which lines are written.
func (l *Logger) SetLevel(level Level) { l.level.Store(uint32(level)) }

// SetRole changes the role's letter.
func (l *Logger) SetRole(role byte) { l.role.Store(uint32(role)) }

// Debugf logs what only a developer needs.
func (l *Logger) Debugf(format string, args ...any) { l.Logf(Debug, format, args...) }

// Verbosef logs routine events.
func (l *Logger) Verbosef(format string, args ...any) { l.Logf(Verbose, format, args...) }

// Noticef logs what an operator wants to know.
func (l *Logger) Noticef(format string, args ...any) { l.Logf(Notice, format, args...) }

// Warningf logs what an operator should act on.
func (l *Logger) Warningf(format string, args ...any) { l.Logf(Warning, format, args...) }

// Logf queues one line. Control characters are escaped, so that a client's text cannot forge another line.
func (l *Logger) Logf(level Level, format string, args ...any) {
	if l == nil || level >= Nothing || uint32(level) < l.level.Load() {
		return
	}
	message := fmt.Sprintf(format, args...)
	if strings.ContainsFunc(message, unicode.IsControl) {
		quoted := strconv.Quote(message)
		message = quoted[1 : len(quoted)-1]
	}
	l.enqueue(logEntry{level: level, role: byte(l.role.Load()), at: time.Now(), message: message})
}

// write reports only a failure of the main output, since syslog gives no promise of delivery anyway.
func (l *Logger) write(e logEntry) error {
	if s := l.syslog; s != nil {
		_ = [...]func(string) error{s.Debug, s.Info, s.Notice, s.Warning}[e.level](e.message)
	}
	line := fmt.Sprintf("%d:%c %s %c %s\n", os.Getpid(), e.role, e.at.Format("02 Jan 2006 15:04:05.000"), ".-*#"[e.level], e.message)
	if l.path != "" {
		return appendToFile(l.path, line)
	}
	_, err := io.WriteString(l.output, line)
	return err
}

// Writer returns a writer that logs each Write as a line, for libraries that bring their own logging.
func (l *Logger) Writer(level Level) io.Writer { return levelWriter{l, level} }

type levelWriter struct {
	logger *Logger
	level  Level
}

func (w levelWriter) Write(p []byte) (int, error) {
	w.logger.Logf(w.level, "%s", strings.TrimSpace(string(p)))
	return len(p), nil
}

func appendToFile(path, text string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	return errors.Join(err, f.Close())
}
