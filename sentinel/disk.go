package sentinel

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/sentinel/internal/raftstore"
)

// record is what a sentinel keeps besides raft's state. It is in the same file as that state, so that an ID is never
// used without the votes that were cast under it.
type record struct {
	Format     int
	ID         cluster.SentinelID
	Deployment string               // empty until it has founded or found a group
	GossipKey  []byte               // chosen with the deployment, and handed to peers that have logged in
	Founders   []cluster.SentinelID // set on the one sentinel that starts the raft log
	Peers      []cluster.Sentinel   // the last known members, to find them again before raft has a leader
	Declared   []Group              // the config file's groups when last applied, to notice edits
	Overrides  []override
}

// override is a setting of this sentinel alone that was changed by a command, and takes the place of the file's.
type override struct{ Group, Option, Value string }

func (c *Config) override(overrides []override) error {
	c.Groups = slices.Clone(c.Groups)
	for _, o := range overrides {
		if o.Group == "" {
			if err := c.applySentinel(o.Option, []string{o.Value}); err != nil {
				return fmt.Errorf("%s: %w", o.Option, err)
			}
			continue
		}
		if c.group(o.Group) == nil {
			c.Groups = append(c.Groups, Group{Name: o.Group}) // without an address, it only carries scripts
		}
		_ = c.group(o.Group).set(o.Option, o.Value) // a script that has since gone missing is reported when it is due
	}
	return nil
}

// disk is the state directory, which the open store keeps locked.
type disk struct {
	dir    string
	store  *raftstore.Store
	stored atomic.Pointer[record] // read without a lock, since a write can hang

	updating sync.Mutex
}

func openDisk(ctx context.Context, dir string, halt func(error)) (*disk, error) {
	store, err := raftstore.Open(ctx, dir, halt)
	if err != nil {
		return nil, err
	}
	d := &disk{dir: dir, store: store}
	if err := d.load(); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot use %s: %w", store.Path(), err), store.Close())
	}
	return d, nil
}

func (d *disk) load() error {
	data, err := d.store.Record()
	if err != nil {
		return err
	}
	if data == nil {
		return d.write(record{Format: cluster.Format, ID: cluster.NewID[cluster.SentinelID]()})
	}
	var r record
	if err := json.Unmarshal(data, &r); err != nil {
		return err
	}
	if r.Format != cluster.Format {
		return fmt.Errorf("it is in format %d; this version reads format %d", r.Format, cluster.Format)
	}
	d.stored.Store(&r)
	return nil
}

func (d *disk) record() record { return *d.stored.Load() }

// update stores a changed record. change replaces slices, and never writes through them.
func (d *disk) update(change func(*record)) error {
	if sickness := d.store.Sickness(); !sickness.IsZero() && sickness.Cause != cluster.DiskSlow {
		return errors.New(sickness.Detail)
	}
	d.updating.Lock()
	defer d.updating.Unlock()
	next := d.record()
	change(&next)
	return d.write(next)
}

// probe writes the record as it is, which brings the store's Sickness up to date.
func (d *disk) probe() {
	d.updating.Lock()
	defer d.updating.Unlock()
	_ = d.write(d.record())
}

func (d *disk) write(r record) error {
	data, err := json.Marshal(r)
	if err == nil {
		err = d.store.SetRecord(data)
	}
	if err == nil {
		d.stored.Store(&r)
	}
	return err
}
