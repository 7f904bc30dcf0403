package node

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/internal/version"
	"github.com/redoubt-kv/redoubt/node/rdb"
	"github.com/redoubt-kv/redoubt/node/store"
)

// history is a place in a replication stream. It is stored with the data that it describes.
type history struct {
	id       string // empty if unknown
	offset   int64
	epoch    cluster.Epoch // of the last marker before offset
	streamDB int           // the database that the stream has selected there
}

// image is everything that an RDB holds, as of one instant.
type image struct {
	node      *Node
	snapshot  *store.Snapshot
	history   history
	aux       [][2]string
	libraries [][]byte
	options   rdb.WriterOptions
}

// takeImage begins an image of the slots that include admits, or of everything if it is nil. The image must be closed.
// After store.ErrTooManySnapshots it can be tried again.
func (n *Node) takeImage(include func(cluster.Slot) bool) (*image, error) {
	if n.repl.dropped.active {
		return nil, errDropped
	}
	n.restartStream()
	snapshot, err := n.store.Snapshot(include)
	if err != nil {
		return nil, err
	}
	im := &image{node: n, snapshot: snapshot, history: n.repl.storable(), libraries: n.libraryCodes()}
	im.options = rdb.WriterOptions{Compress: n.config.RDBCompression, Checksum: n.config.RDBChecksum}
	im.aux = [][2]string{
		{"redis-ver", version.Redis}, {"redoubt-ver", version.Redoubt()}, {"redis-bits", "64"},
		{"ctime", strconv.FormatInt(n.store.Now/1000, 10)}, {"used-mem", strconv.Itoa(n.store.Used())},
	}
	if h := im.history; h.id != "" {
		im.aux = append(im.aux, [][2]string{
			{"repl-stream-db", strconv.Itoa(h.streamDB)}, {"repl-id", h.id}, {"repl-offset", strconv.FormatInt(h.offset, 10)},
			{"redoubt-epoch", strconv.FormatUint(uint64(h.epoch), 10)},
		}...)
	}
	return im, nil
}

// close takes the lock.
func (im *image) close() {
	im.node.lock()
	im.snapshot.Close()
	im.node.unlock()
}

// writeTo streams the image as an RDB. It takes the lock, for one batch of keys at a time.
func (im *image) writeTo(ctx context.Context, dst io.Writer) error {
	w := rdb.NewWriter(pacedWriter{dst, im.node.newPacer()}, im.options)
	for _, field := range im.aux {
		w.WriteAux(field[0], field[1])
	}
	for _, code := range im.libraries {
		w.WriteFunction(code)
	}
	announced := make([]bool, len(im.snapshot.Sizes))
	err := im.node.eachItem(ctx, im.snapshot, func(item *store.Item) error {
		if w.SelectDB(item.DB); !announced[item.DB] {
			announced[item.DB] = true
			w.WriteSizes(im.snapshot.Sizes[item.DB].Keys, im.snapshot.Sizes[item.DB].Timed)
		}
		return w.WriteKey(&rdb.Entry{
			Key: item.Key, Value: item.Value, ExpireAt: item.ExpireAt, HasExpiry: item.ExpireAt != store.NoExpiry,
			IdleSeconds: uint64(item.Idle), HasIdle: item.Idle > 0, Frequency: uint8(item.Frequency), HasFrequency: item.Frequency >= 0,
		})
	})
	if err != nil {
		return err
	}
	return w.Close()
}

// eachItem visits a snapshot's items outside the lock, which it takes in between.
func (n *Node) eachItem(ctx context.Context, snapshot *store.Snapshot, visit func(*store.Item) error) error {
	for more, pace := true, n.newPacer(); more && ctx.Err() == nil; {
		var items []store.Item
		n.mu.Lock() // a snapshot is of the past, so even a busy script need not hold it up
		items, more = snapshot.Next()
		hurry := snapshot.Behind(hurryBacklog)
		n.mu.Unlock()
		for i := range items {
			if err := visit(&items[i]); err != nil {
				return err
			}
		}
		pace.giveWay(hurry)
	}
	return ctx.Err()
}

// dataset is an RDB read into a store of its own. It needs no lock until it is installed.
type dataset struct {
	store     *store.Store
	history   history
	functions [][]byte
	aux       map[string]string
	keys      int

	// needs, if set, is told now and then how much more memory the rest is expected to take.
	needs    func(bytes int64) error
	expected int64 // the used-mem of the RDB's writer
	askAt    int   // the store's size at which needs is next called
}

// askEvery is how much a dataset grows between calls of needs.
const askEvery = 4 << 20

// newDataset returns an empty dataset. It must be installed, or its store closed.
func (n *Node) newDataset() *dataset {
	d := &dataset{store: store.New(n.layout), aux: map[string]string{}}
	d.store.Now, d.store.Policy = n.store.Now, n.evictionPolicy()
	return d
}

// read loads an RDB, expired keys included, and stops at its last byte.
func (d *dataset) read(ctx context.Context, src *bufio.Reader, cfg *Config) (err error) {
	defer store.RecoverOutOfMemory(&err)
	for r := rdb.NewReader(src, cfg.Limits); ; {
		record, err := r.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a truncated file
			d.history = parseHistory(d.aux)
			return nil
		}
		if err == nil {
			if err = d.add(record); err != nil {
				err = &rdb.Error{Offset: r.Offset(), Key: string(record.Key), Cause: err}
			}
		}
		if err == nil {
			err = d.askForRoom()
		}
		if err == nil && d.keys%1024 == 0 {
			err = ctx.Err()
		}
		if err != nil {
			return err
		}
	}
}

func (d *dataset) askForRoom() error {
	used := d.store.Used()
	if d.needs == nil || used < d.askAt {
		return nil
	}
	d.askAt = used + askEvery
	return d.needs(max(d.expected-int64(used), askEvery))
}

// maxAuxFields bounds what is kept of the fields that a file may have any number of.
const maxAuxFields = 64

func (d *dataset) add(r *rdb.Record) error {
	switch {
	case r.Kind == rdb.KindAux && len(d.aux) < maxAuxFields:
		d.aux[string(r.Key)] = string(r.Text)
		if string(r.Key) == "used-mem" {
			d.expected, _ = strconv.ParseInt(string(r.Text), 10, 64) // it is only a hint
			d.askAt = 0
		}
	case r.Kind == rdb.KindFunction:
		d.functions = append(d.functions, append([]byte(nil), r.Text...))
	case r.Kind != rdb.KindKey:
	case r.DB >= d.store.Databases():
		return fmt.Errorf("it is in database %d, and this node has %d", r.DB, d.store.Databases())
	default:
		db, expireAt, idle, frequency := d.store.DB(r.DB), int64(store.NoExpiry), int64(-1), -1
		if r.HasExpiry {
			expireAt = max(r.ExpireAt, store.NoExpiry+1)
		}
		if r.HasIdle {
			idle = int64(r.IdleSeconds)
		}
		if r.HasFrequency {
			frequency = int(r.Frequency)
		}
		before := db.Len()
		d.store.SetAccess(db.Put(r.Key, &r.Value, expireAt), idle, frequency)
		if d.keys++; db.Len() == before {
			return errors.New("the key appears twice")
		}
	}
	return nil
}

func parseHistory(aux map[string]string) history {
	offset, err := strconv.ParseInt(aux["repl-offset"], 10, 64)
	db, dbErr := strconv.ParseUint(aux["repl-stream-db"], 10, 31)
	if err != nil || dbErr != nil || offset < 0 || !cluster.ValidID(aux["repl-id"]) {
		return history{}
	}
	epoch, _ := strconv.ParseUint(aux["redoubt-epoch"], 10, 64) // Redis's files have none
	return history{id: aux["repl-id"], offset: offset, epoch: cluster.Epoch(epoch), streamDB: int(db)}
}

// install makes a dataset the node's. On an error nothing has changed.
func (n *Node) install(d *dataset) error {
	if err := n.installLibraries(d.functions); err != nil {
		return err
	}
	n.adopt(d.store)
	return nil
}
