package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
)

// shownLog is how much of each process's output a failed test prints.
const shownLog = 4000

// Process is a server that a test runs. It is killed when the test ends.
type Process struct {
	Port    int
	Addr    string
	Dir     string   // its working directory
	Command []string // the program and its arguments; a change applies at the next Start
	Env     []string // added to the test's
	Disk    *Disk    // nil without Options.FaultyDisks or MountFaultyDisk

	t      testing.TB
	log    string
	cmd    *exec.Cmd
	exited chan struct{}

	launched time.Time
	pid      atomic.Int64 // for a Network's goroutines
}

// NewProcess reserves a port and a directory. Set Command, then call Start.
func NewProcess(t testing.TB) *Process {
	p := &Process{t: t, Port: Port(t), Dir: t.TempDir(), log: filepath.Join(t.TempDir(), "output")}
	p.Addr = Loopback(p.Port)
	t.Cleanup(func() {
		if p.Kill(); t.Failed() {
			log := p.Log()
			t.Logf("output of %s:\n%s", p.Addr, log[max(len(log)-shownLog, 0):])
		}
	})
	return p
}

func newServer(t testing.TB, program []string, args []string) *Process {
	p := NewProcess(t)
	p.Command = append(append(program, "--port", strconv.Itoa(p.Port), "--bind", "127.0.0.1", "--dir", p.Dir,
		"--save", "", "--enable-debug-command", "yes"), args...)
	return p
}

// NewNode is StartNode without the start.
func NewNode(t testing.TB, args ...string) *Process {
	return newServer(t, []string{Binary(t), "node"}, args)
}

// StartNode starts a Redoubt node with no save points and with DEBUG, and waits until it has loaded its files.
func StartNode(t testing.TB, args ...string) *Process { return NewNode(t, args...).Start() }

// NewRedis is StartRedis without the start.
func NewRedis(t testing.TB, args ...string) *Process {
	return newServer(t, []string{Need(t, "redis-server")}, append([]string{"--repl-diskless-sync-delay", "0"}, args...))
}

// StartRedis is StartNode for redis-server.
func StartRedis(t testing.TB, args ...string) *Process { return NewRedis(t, args...).Start() }

// Launch starts the process and does not wait for it.
func (p *Process) Launch() {
	p.t.Helper()
	log, err := os.OpenFile(p.log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		p.t.Fatal(err)
	}
	defer log.Close()
	cmd, exited := exec.Command(p.Command[0], p.Command[1:]...), make(chan struct{})
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.Env = p.Dir, log, log, append(os.Environ(), p.Env...)
	cmd.SysProcAttr = dieWithParent()
	p.launched = time.Now()
	if err := cmd.Start(); err != nil {
		p.t.Fatal(err)
	}
	p.cmd, p.exited = cmd, exited
	p.pid.Store(int64(cmd.Process.Pid))
	go func() {
		_ = cmd.Wait() // Wait reports the status
		close(exited)
	}()
}

// Start starts the process, again if it has run before, and waits until it answers PING with anything but LOADING.
func (p *Process) Start() *Process {
	p.t.Helper()
	p.Launch()
	Eventually(p.t, func() error {
		if !p.Running() {
			p.t.Fatalf("%v exited at start", p.Command)
		}
		conn, err := resp.Dial(p.Addr, Patience)
		if err != nil {
			return err
		}
		defer conn.Close()
		var refusal resp.ServerError
		if _, err = conn.Do("PING"); errors.As(err, &refusal) && refusal.Code() != "LOADING" {
			return nil
		}
		return err
	})
	return p
}

// Running reports whether the process has been started and has not exited.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return p.cmd != nil
	}
}

// PID is the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal, unless the process has exited.
func (p *Process) Signal(signal syscall.Signal) {
	if p.Running() {
		_ = p.cmd.Process.Signal(signal) // it may exit just now
	}
}

// Kill ends the process with SIGKILL, and waits for that.
func (p *Process) Kill() {
	if p.Signal(syscall.SIGKILL); p.cmd != nil {
		<-p.exited
	}
}

// Stop sends SIGTERM, and returns the exit status.
func (p *Process) Stop() int {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Wait waits for the process to exit by itself, and returns its status.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Patience):
		p.t.Fatalf("%s has not exited", p.Addr)
	}
	return p.cmd.ProcessState.ExitCode()
}

// Log is all that the process has printed, in every run.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.log) // there is none before the first start
	return string(text)
}

// Dial opens a connection that lasts until the test ends.
func (p *Process) Dial() *Client { return Dial(p.t, p.Addr) }

// RSS is the process's resident memory in bytes. It needs Linux.
func (p *Process) RSS() int64 {
	p.t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", p.PID()))
	if err != nil {
		p.t.Skip("needs /proc")
	}
	var size, resident int64
	if _, err := fmt.Sscan(string(text), &size, &resident); err != nil {
		p.t.Fatal(err)
	}
	return resident * int64(os.Getpagesize())
}
