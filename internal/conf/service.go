package conf

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

// Service is the configuration that all roles share. A role embeds it, and starts its Table with Settings.
type Service struct {
	File string // the configuration file's absolute path, or empty
	Dir  string // absolute; the process never changes directory, so use Path for every file

	Bind           []string // "*" and "::*" are every address; a leading "-" makes one optional
	Port           int
	UnixSocket     string
	UnixSocketPerm fs.FileMode
	TCPKeepAlive   time.Duration
	ProtectedMode  bool
	RequirePass    string
	MaxClients     int
	Timeout        time.Duration // closes idle clients; 0 for never
	TLS            TLS

	Log        Log
	Daemonize  bool
	PidFile    string
	Supervised Supervisor

	MetricsPort  int
	MetricsPprof bool

	Sentinels    []string
	SentinelUser string
	SentinelPass string

	// Warnings are about the directives that were loaded. OpenLog writes them.
	Warnings []string

	ignored map[string]string
	// openedLog is shared by the copies of a Service, so that Run can flush the log of a role that failed to start.
	openedLog *atomic.Pointer[Logger]
}

// DefaultService returns Redis's defaults, with the role's own port.
func DefaultService(port int) Service {
	dir, err := os.Getwd()
	if err != nil {
		dir = "."
	}
	return Service{
		Dir: dir, Bind: []string{"*", "-::*"}, Port: port, TCPKeepAlive: 300 * time.Second, ProtectedMode: true,
		MaxClients: 10000, TLS: TLS{SessionCaching: true},
		Log: Log{Level: Notice, SyslogIdent: "redis", SyslogFacility: 1},
	}
}

// Settings returns the shared directives, bound to s.
func (s *Service) Settings() Table {
	t := Table{
		Value("dir", &s.Dir, parseDir, func(dir string) string { return dir }).With(Protected),
		{Name: "bind", Traits: ManyWords | Fixed, Get: func() string { return strings.Join(s.Bind, " ") }, Set: s.setBind},
		Port("port", &s.Port).With(Fixed),
		String("unixsocket", &s.UnixSocket).With(Fixed),
		Value("unixsocketperm", &s.UnixSocketPerm, parseMode, formatMode).With(Fixed),
		Duration("tcp-keepalive", &s.TCPKeepAlive, time.Second, 0),
		Bool("protected-mode", &s.ProtectedMode),
		String("requirepass", &s.RequirePass).With(Secret),
		Int("maxclients", &s.MaxClients, 1, 1<<32-1),
		Duration("timeout", &s.Timeout, time.Second, 0),
		Bool("daemonize", &s.Daemonize).With(Fixed),
		String("pidfile", &s.PidFile).With(Fixed),
		Enum("supervised", &s.Supervised, supervisorNames[:]...).With(Fixed),
		Port("metrics-port", &s.MetricsPort).With(Fixed),
		Bool("metrics-pprof", &s.MetricsPprof).With(Fixed),
		Addresses("sentinels", &s.Sentinels).With(Fixed),
		String("sentinel-user", &s.SentinelUser).With(Fixed),
		String("sentinel-pass", &s.SentinelPass).With(Fixed | Secret),
		Unsupported("loadmodule", "", "Redoubt loads no modules; Bloom filters are built in").With(Hidden),
		Unsupported("bind-source-addr", "", "the routing table picks the source of outgoing connections"),
		Unsupported("socket-mark-id", "0", "sockets are not marked"),
	}
	t = append(t, s.TLS.settings()...)
	t = append(t, s.Log.settings()...)
	return append(t, Ignored(&s.ignored, map[string]string{
		"always-show-logo": "no", "crash-log-enabled": "yes", "crash-memcheck-enabled": "yes", "disable-thp": "yes",
		"ignore-warnings": "", "oom-score-adj": "no", "oom-score-adj-values": "0 200 800", "set-proc-title": "yes",
		"proc-title-template": "{title} {listen-addr} {server-mode}", "tcp-backlog": "511", "io-threads": "1",
		"io-threads-do-reads": "no", "tls-prefer-server-ciphers": "no", "tls-session-cache-size": "20480",
		"tls-session-cache-timeout": "300", "tls-dh-params-file": "", "locale-collate": "",
	})...)
}

// Load reads a command line into t, which must include s's Settings.
func (s *Service) Load(t Table, args []string) error {
	path, directives, err := Read(args)
	if err != nil {
		return err
	}
	s.File = path
	s.Warnings, err = t.Load(directives)
	return err
}

// Path resolves a configured file name against Dir.
func (s *Service) Path(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(s.Dir, name)
}

func (s *Service) setBind(args []string) error {
	for _, arg := range args {
		if host := strings.TrimPrefix(arg, "-"); host != "*" && host != "::*" && (host == "" || CheckHost(host) != nil) {
			return fmt.Errorf("%q is not an address", arg)
		}
	}
	s.Bind = args
	return nil
}

func parseDir(dir string) (string, error) {
	info, err := os.Stat(dir)
	if err != nil {
		return "", err
	}
	if !info.IsDir() {
		return "", fmt.Errorf("%s is not a directory", dir)
	}
	return filepath.Abs(dir)
}

func parseMode(s string) (fs.FileMode, error) {
	mode, err := strconv.ParseUint(s, 8, 9)
	if err != nil {
		return 0, errors.New("argument must be an octal number between 0 and 777")
	}
	return fs.FileMode(mode), nil
}

func formatMode(mode fs.FileMode) string { return strconv.FormatUint(uint64(mode), 8) }

// Listen opens the listeners for clients: port and tls-port on each bind address, and the Unix socket.
func (s *Service) Listen() ([]net.Listener, error) {
	listeners, err := s.ListenTCP(s.Port)
	if err == nil && s.TLS.Port != 0 {
		var secure []net.Listener
		secure, err = s.ListenTLS(s.TLS.Port)
		listeners = append(listeners, secure...)
	}
	if err == nil && s.UnixSocket != "" {
		var l net.Listener
		if l, err = s.listenUnix(); err == nil {
			listeners = append(listeners, l)
		}
	}
	if err == nil && len(listeners) == 0 {
		err = errors.New("nowhere to listen: set port, tls-port or unixsocket")
	}
	if err != nil {
		closeAll(listeners)
		return nil, err
	}
	return listeners, nil
}

// ListenTCP listens on a port of each bind address. For port 0 it opens nothing.
func (s *Service) ListenTCP(port int) ([]net.Listener, error) {
	if port == 0 {
		return nil, nil
	}
	config := net.ListenConfig{KeepAlive: s.TCPKeepAlive}
	if s.TCPKeepAlive == 0 {
		config.KeepAlive = -1
	}
	var listeners []net.Listener
	for _, bind := range s.Bind {
		host, optional := strings.CutPrefix(bind, "-")
		network := "tcp4"
		if strings.Contains(host, ":") {
			network = "tcp6"
		}
		if strings.HasSuffix(host, "*") {
			host = ""
		}
		l, err := config.Listen(context.Background(), network, net.JoinHostPort(host, strconv.Itoa(port)))
		switch {
		case err == nil:
			listeners = append(listeners, l)
		case !optional || errors.Is(err, syscall.EADDRINUSE):
			closeAll(listeners)
			return nil, fmt.Errorf("cannot use port %d: %w", port, err)
		}
	}
	return listeners, nil
}

func (s *Service) listenUnix() (net.Listener, error) {
	path := s.Path(s.UnixSocket)
	// A socket that nobody answers on was left by a crash. Any other file there is somebody else's.
	if info, err := os.Lstat(path); err == nil && info.Mode()&fs.ModeSocket != 0 {
		if conn, err := net.Dial("unix", path); err == nil {
			_ = conn.Close()
		} else if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	l, err := net.Listen("unix", path)
	if err != nil || s.UnixSocketPerm == 0 {
		return l, err
	}
	if err := os.Chmod(path, s.UnixSocketPerm); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func closeAll(listeners []net.Listener) {
	for _, l := range listeners {
		_ = l.Close()
	}
}

// IsLocal reports whether a client's address is loopback or a Unix socket.
func IsLocal(addr net.Addr) bool {
	tcp, ok := addr.(*net.TCPAddr)
	return !ok || tcp.IP.IsLoopback()
}

// ProtectedModeError is the reply to a client from another host while protected mode is on and there is no password.
const ProtectedModeError = "DENIED Redis is running in protected mode because protected mode is enabled and no " +
	"password is set for the default user, so only loopback clients are served. Set requirepass, or, on a network " +
	"that you trust, start with --protected-mode no."
