// Package faultfs is a FUSE file system that passes everything to a directory, and can be made full, slow or hung.
//
// Each mount is served by a child process, which is the calling program started again. Served by the caller itself, a
// mount would deadlock whenever a fork, which stops the Go runtime from pausing, touched it. The child also outlives a
// caller that crashes, for just long enough to unmount.
package faultfs

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"
)

// The environment variables that turn a program into the server of a mount.
const (
	mountPointVariable = "REDOUBT_FAULTFS_MOUNT_POINT"
	backingVariable    = "REDOUBT_FAULTFS_BACKING"
)

// Condition is what is wrong with the file system. It affects changes only: reads work, as they would from the page
// cache. The process that made the mount is exempt.
type Condition struct {
	Full  bool
	Hung  bool
	Delay time.Duration
}

// Mount is a mounted file system. It is for one goroutine at a time.
type Mount struct {
	server   *exec.Cmd
	requests io.WriteCloser
	replies  *json.Decoder // each is the text of an error, or ""
}

func init() {
	mountPoint := os.Getenv(mountPointVariable)
	if mountPoint == "" {
		return
	}
	if err := serve(mountPoint, os.Getenv(backingVariable)); err != nil {
		_ = json.NewEncoder(os.Stdout).Encode(err.Error()) // the caller may be gone
		os.Exit(1)
	}
	os.Exit(0)
}

// New mounts a file system that keeps its files in backing.
func New(mountPoint, backing string) (*Mount, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	server := exec.Command(program)
	server.Env = append(os.Environ(), mountPointVariable+"="+mountPoint, backingVariable+"="+backing)
	// In a group of its own, it survives the Ctrl-C that ends the caller.
	server.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	requests, err := server.StdinPipe()
	if err != nil {
		return nil, err
	}
	replies, err := server.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := server.Start(); err != nil {
		return nil, err
	}
	m := &Mount{server: server, requests: requests, replies: json.NewDecoder(replies)}
	if err := m.awaitReply(); err != nil {
		_ = m.Close() // it has failed for the same reason
		return nil, err
	}
	return m, nil
}

// Set returns once the condition is in force.
func (m *Mount) Set(c Condition) error {
	if err := json.NewEncoder(m.requests).Encode(c); err != nil {
		return err
	}
	return m.awaitReply()
}

func (m *Mount) awaitReply() error {
	var failure string
	if err := m.replies.Decode(&failure); err != nil {
		return fmt.Errorf("the file system's server has ended: %w", err)
	}
	if failure != "" {
		return errors.New(failure)
	}
	return nil
}

// Close unmounts.
func (m *Mount) Close() error { return errors.Join(m.requests.Close(), m.server.Wait()) }
