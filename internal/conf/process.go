package conf

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

// Supervisor is the supervised directive.
type Supervisor uint8

// Who is told when the process is ready.
const (
	Unsupervised Supervisor = iota
	SupervisedAuto
	SupervisedSystemd
	SupervisedUpstart
)

var supervisorNames = [...]string{"no", "auto", "systemd", "upstart"}

func (s Supervisor) String() string { return supervisorNames[s] }

const (
	detachedVariable = "REDOUBT_DETACHED" // marks the copy that daemonize starts
	readyDescriptor  = 3                  // where that copy tells its parent that it is serving
)

// Role is a running node, sentinel or proxy.
type Role interface {
	Close() error
}

// Run is the life of a process: it detaches if daemonize is set, calls start, writes the pidfile, reports readiness,
// and closes the role at SIGINT or SIGTERM. Two optional methods refine that. With Done() <-chan struct{}, the role
// can stop by itself. With Signal(os.Signal), it is given the signals, and decides whether to stop.
func (s *Service) Run(start func() (Role, error)) error {
	detached := os.Getenv(detachedVariable) != ""
	if s.Daemonize && !detached && !s.underSupervisor() {
		return detach()
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	defer signal.Stop(signals)
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)

	s.openedLog = new(atomic.Pointer[Logger])
	defer func() { s.openedLog.Load().Flush() }()
	role, err := start()
	if err != nil {
		return err
	}
	if s.PidFile != "" {
		path := s.Path(s.PidFile)
		if err := os.WriteFile(path, []byte(strconv.Itoa(os.Getpid())+"\n"), 0o644); err != nil {
			// Stock files name a directory that only the packaged service has, and Redis carries on too.
			fmt.Fprintln(os.Stderr, "pidfile:", err)
		} else {
			defer func() { _ = os.Remove(path) }()
		}
	}
	if err := s.reportReady(detached); err != nil {
		return errors.Join(err, role.Close())
	}
	await(role, signals)
	_ = s.notifySystemd("STOPPING=1") // The exit itself tells systemd if this fails.
	return role.Close()
}

func await(role Role, signals <-chan os.Signal) {
	var done <-chan struct{}
	if r, ok := role.(interface{ Done() <-chan struct{} }); ok {
		done = r.Done()
	}
	for {
		select {
		case <-done:
			return
		case sig := <-signals:
			r, ok := role.(interface{ Signal(os.Signal) })
			if !ok {
				return
			}
			go r.Signal(sig)
		}
	}
}

func (s *Service) underSupervisor() bool {
	return s.Supervised != Unsupervised && (os.Getenv("NOTIFY_SOCKET") != "" || os.Getenv("UPSTART_JOB") != "")
}

// detach starts a copy of the process in its own session, since Go cannot fork. It returns once the copy serves, so
// that a taken port is still reported to whoever ran the command.
func detach() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	r, w, err := os.Pipe()
	if err != nil {
		return err
	}
	defer func() { _ = r.Close() }()
	cmd := exec.Command(self, os.Args[1:]...)
	cmd.Env = append(os.Environ(), detachedVariable+"=1")
	cmd.Stderr, cmd.ExtraFiles = os.Stderr, []*os.File{w}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := errors.Join(cmd.Start(), w.Close()); err != nil {
		return fmt.Errorf("daemonize: %w", err)
	}
	if n, _ := r.Read(make([]byte, 1)); n == 0 {
		return fmt.Errorf("daemonize: the server did not start: %w", cmd.Wait())
	}
	return cmd.Process.Release()
}

func (s *Service) reportReady(detached bool) error {
	if s.Supervised != Unsupervised && os.Getenv("UPSTART_JOB") != "" {
		return syscall.Kill(os.Getpid(), syscall.SIGSTOP) // Upstart's "expect stop".
	}
	if !detached {
		return s.notifySystemd("READY=1")
	}
	// Standard output is already the null device; standard error must stop holding the caller's terminal or pipe.
	parent := os.NewFile(readyDescriptor, "ready")
	err := unix.Dup2(unix.Stdout, unix.Stderr)
	_, writeErr := parent.WriteString("\n")
	return errors.Join(err, writeErr, parent.Close(), os.Unsetenv(detachedVariable))
}

func (s *Service) notifySystemd(state string) error {
	socket := os.Getenv("NOTIFY_SOCKET")
	if s.Supervised == Unsupervised || socket == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", socket)
	if err != nil {
		return fmt.Errorf("supervised: %w", err)
	}
	_, err = conn.Write([]byte(state + "\n"))
	return errors.Join(err, conn.Close())
}
