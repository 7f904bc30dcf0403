package harness

import (
	"testing"
	"time"

	"github.com/redoubt-kv/redoubt/test/harness/internal/faultfs"
)

// Disk is the file system under a process's Dir. A fault replaces the one before, and lasts across restarts until Heal.
// Reads always work, and so does whatever the test itself does to the files.
type Disk struct {
	t     testing.TB
	mount *faultfs.Mount
}

// MountFaultyDisk sets p.Disk, before the first start and while Dir is empty. It skips the test where FUSE cannot be used.
func (p *Process) MountFaultyDisk() *Process {
	p.t.Helper()
	mount, err := faultfs.New(p.Dir, p.t.TempDir())
	if err != nil {
		p.t.Skipf("needs Linux and the right to mount FUSE: %v", err)
	}
	p.t.Cleanup(func() {
		p.Kill()
		if err := mount.Close(); err != nil {
			p.t.Errorf("unmounting %s: %v", p.Dir, err)
		}
	})
	p.Disk = &Disk{t: p.t, mount: mount}
	return p
}

// Fill fails every write, and the creation of files, with ENOSPC. Renaming, truncating, removing and fsync still work.
func (d *Disk) Fill() { d.set(faultfs.Condition{Full: true}) }

// Hang blocks every change and every fsync. The process can still be killed.
func (d *Disk) Hang() { d.set(faultfs.Condition{Hung: true}) }

// Slow delays every change and every fsync.
func (d *Disk) Slow(perOperation time.Duration) { d.set(faultfs.Condition{Delay: perOperation}) }

// Heal ends the fault, and lets blocked operations finish.
func (d *Disk) Heal() { d.set(faultfs.Condition{}) }

func (d *Disk) set(c faultfs.Condition) {
	if err := d.mount.Set(c); err != nil {
		d.t.Fatal(err)
	}
}
