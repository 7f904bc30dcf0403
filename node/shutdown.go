package node

import (
	"context"
	"errors"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/redoubt-kv/redoubt/internal/resp"
	"github.com/redoubt-kv/redoubt/node/command"
	"github.com/redoubt-kv/redoubt/node/config"
)

// catchUpPoll is how often a stopping master looks at its replicas' offsets.
const catchUpPoll = 5 * time.Millisecond

var (
	errShutdownAborted = errors.New("SHUTDOWN ABORT cancelled it")
	errShutdownHurried = errors.New("another shutdown does not wait")
)

// stopping is a shutdown in progress.
type stopping struct {
	stopWaiting context.CancelCauseFunc
	ended       chan struct{} // closed if it fails
}

func shutdownCommands() family { return family{"shutdown": shutdownCommand} }

func shutdownCommand(n *Node, c *client, args [][]byte) {
	var options config.Shutdown
	abort := false
	for _, arg := range args[1:] {
		if i := slices.IndexFunc([]string{"save", "nosave", "now", "force"}, func(word string) bool { return command.Is(arg, word) }); i >= 0 {
			options |= 1 << i
		} else if abort = true; !command.Is(arg, "abort") {
			c.out.Error(errSyntax)
			return
		}
	}
	switch {
	case abort && options != 0 || options&config.ShutdownSave != 0 && options&config.ShutdownNoSave != 0:
		c.out.Error(errSyntax)
	case abort && n.stopping == nil:
		c.out.Error("ERR No shutdown in progress.")
	case abort:
		n.stopping.stopWaiting(errShutdownAborted)
		c.out.OK()
	case n.busy != nil && options&config.ShutdownNoSave == 0:
		c.out.Error(errBusy)
	case n.busy != nil:
		c.closing = true
		go n.Close()
	default:
		c.later(func(_ context.Context, reply *resp.Writer) {
			if n.shutdown(options) != nil {
				reply.Error("ERR Errors trying to SHUTDOWN. Check logs.")
			} else {
				c.kill()
			}
		})
	}
}

// Signal stops the node as shutdown-on-sigint or shutdown-on-sigterm says, without waiting for that.
func (n *Node) Signal(signal os.Signal) {
	n.mu.Lock()
	options := n.config.ShutdownOnSigterm
	if signal == syscall.SIGINT {
		options = n.config.ShutdownOnSigint
	}
	n.mu.Unlock()
	go func() { _ = n.shutdown(options) }() // it logs its failure
}

// shutdown stops the node in good order, or leaves it running and returns why. It takes the lock.
func (n *Node) shutdown(options config.Shutdown) error {
	ctx, stopWaiting := context.WithCancelCause(n.ctx)
	defer stopWaiting(nil)
	n.lock()
	if other := n.stopping; other != nil {
		n.unlock()
		if options&config.ShutdownNow != 0 {
			other.stopWaiting(errShutdownHurried)
		}
		select {
		case <-other.ended:
			return errors.New("the shutdown in progress failed")
		case <-n.ctx.Done():
			return nil
		}
	}
	s := &stopping{stopWaiting, make(chan struct{})}
	n.stopping = s
	n.unlock()
	n.log.Noticef("Shutting down")
	n.stepDown(ctx, options)
	var files *evidence
	err := n.prepareToStop(ctx, options)
	if err == nil {
		files, err = n.persistBeforeStop(options)
	}
	if err != nil {
		n.log.Warningf("Not shutting down: %v", err)
		n.lock()
		defer n.unlock()
		n.stopping = nil
		n.resumeOffice()
		n.setPause(byShutdown, notPaused)
		close(s.ended)
		return err
	}
	if files != nil {
		n.makeFinalClaim(*files)
	}
	go n.Close()
	return nil
}

// prepareToStop does what must precede the exit. ctx ends when the operator is done waiting. It takes the lock.
func (n *Node) prepareToStop(ctx context.Context, options config.Shutdown) error {
	n.lock()
	if n.repl.isMaster() && len(n.repl.replicas) > 0 {
		n.signalReplicas([]byte(getAckCommand))
	}
	n.setPause(byShutdown, pauseWrites)
	timeout := n.config.ShutdownTimeout
	n.unlock()
	if options&config.ShutdownNow == 0 {
		n.awaitReplicas(ctx, timeout)
	}
	if err := context.Cause(ctx); errors.Is(err, errShutdownAborted) {
		return err
	}
	return nil
}

// awaitReplicas waits for a master's replicas to have the whole stream. It takes the lock.
func (n *Node) awaitReplicas(ctx context.Context, timeout time.Duration) {
	for deadline := time.Now().Add(timeout); ctx.Err() == nil && time.Now().Before(deadline); time.Sleep(catchUpPoll) {
		n.lock()
		lagging := n.repl.isMaster() && slices.ContainsFunc(n.repl.replicas, func(r *replica) bool {
			return !r.silent && r.acked < n.repl.offset-int64(len(getAckCommand)) // Redis acknowledges up to the GETACK
		})
		n.unlock()
		if !lagging {
			return
		}
	}
}
