package faultfs

import (
	"encoding/json"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// pollInterval is how often a held operation looks whether it may go on.
const pollInterval = 5 * time.Millisecond

// serve mounts, applies each Condition that arrives on standard input, and unmounts when that ends.
func serve(mountPoint, backing string) error {
	signal.Ignore(unix.SIGPIPE, unix.SIGTERM, unix.SIGHUP) // dying of these would leave the mount behind
	root, err := fs.NewLoopbackRoot(backing)
	if err != nil {
		return err
	}
	cacheFor := time.Hour // every change comes through the mount, so the kernel's cache is never stale
	options := &fs.Options{EntryTimeout: &cacheFor, AttrTimeout: &cacheFor, MountOptions: fuse.MountOptions{
		Name: "faultfs", DirectMount: true, DisableXAttrs: true, DisableSplice: true,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH, // with it, writes would not come here
	}}
	files := &fileSystem{RawFileSystem: fs.NewNodeFS(root, options), owner: os.Getppid()}
	files.condition.Store(&Condition{})
	server, err := fuse.NewServer(files, mountPoint, &options.MountOptions)
	if err != nil {
		return err
	}
	go server.Serve()
	if err := server.WaitMount(); err != nil {
		return err
	}
	requests := json.NewDecoder(os.Stdin)
	replies := json.NewEncoder(os.Stdout)
	for replies.Encode("") == nil {
		var next Condition
		if requests.Decode(&next) != nil {
			break
		}
		files.condition.Store(&next)
	}
	files.condition.Store(&Condition{})
	// Detaching works while files are open, but only for root.
	if unix.Unmount(mountPoint, unix.MNT_DETACH) == nil {
		return nil
	}
	return server.Unmount()
}

// fileSystem subjects the operations that change something to the condition.
type fileSystem struct {
	fuse.RawFileSystem
	owner     int // the process that is exempt
	condition atomic.Pointer[Condition]
}

// admit holds an operation for as long as the condition says. It disregards the kernel's interrupts, as a disk does,
// since Go programs get signals all the time. It does release a thread that is being killed, which could not exit otherwise.
func (f *fileSystem) admit(request *fuse.InHeader, needsSpace bool) fuse.Status {
	if *f.condition.Load() == (Condition{}) || f.isOwner(request.Pid) {
		return fuse.OK
	}
	for began := time.Now(); ; {
		c := f.condition.Load()
		pause := min(pollInterval, c.Delay-time.Since(began))
		switch {
		case c.Hung:
			pause = pollInterval
		case pause <= 0 && c.Full && needsSpace:
			return fuse.Status(unix.ENOSPC)
		case pause <= 0:
			return fuse.OK
		}
		time.Sleep(pause)
		if isBeingKilled(request.Pid) {
			return fuse.EIO
		}
	}
}

func (f *fileSystem) isOwner(thread uint32) bool {
	_, err := os.Stat(fmt.Sprintf("/proc/%d/task/%d", f.owner, thread))
	return err == nil
}

// isBeingKilled also holds when another thread of the process has called exit.
func isBeingKilled(thread uint32) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread)) // the kernel's own requests have no thread
	_, rest, _ := strings.Cut(string(status), "\nSigPnd:\t")
	mask, _, _ := strings.Cut(rest, "\n")
	pending, _ := strconv.ParseUint(mask, 16, 64)
	return pending&(1<<(unix.SIGKILL-1)) != 0
}

func (f *fileSystem) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	if status := f.admit(&in.InHeader, true); !status.Ok() {
		return 0, status
	}
	return f.RawFileSystem.Write(cancel, in, data)
}

// Writev declines, which makes the library call Write.
func (f *fileSystem) Writev(<-chan struct{}, *fuse.WriteIn, [][]byte) (uint32, fuse.Status) {
	return 0, fuse.ENOSYS
}

// Fsync does not reach the real disk. No test cuts the power, and FUSE blocks a file's writes during its fsync, so a
// healthy mount would stall where a real file system does not.
func (f *fileSystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return f.admit(&in.InHeader, false)
}

func (f *fileSystem) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return f.admit(&in.InHeader, false)
}

func (f *fileSystem) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	if status := f.admit(&in.InHeader, true); !status.Ok() {
		return status
	}
	return f.RawFileSystem.Create(cancel, in, name, out)
}

func (f *fileSystem) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	if status := f.admit(&in.InHeader, true); !status.Ok() {
		return status
	}
	return f.RawFileSystem.Mkdir(cancel, in, name, out)
}

func (f *fileSystem) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	if status := f.admit(&in.InHeader, true); !status.Ok() {
		return status
	}
	return f.RawFileSystem.Fallocate(cancel, in)
}

func (f *fileSystem) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	if status := f.admit(&in.InHeader, false); !status.Ok() {
		return status
	}
	return f.RawFileSystem.SetAttr(cancel, in, out)
}

func (f *fileSystem) Rename(cancel <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	if status := f.admit(&in.InHeader, false); !status.Ok() {
		return status
	}
	return f.RawFileSystem.Rename(cancel, in, from, to)
}

func (f *fileSystem) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if status := f.admit(in, false); !status.Ok() {
		return status
	}
	return f.RawFileSystem.Unlink(cancel, in, name)
}
