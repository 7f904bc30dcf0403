package sentinel

import (
	"encoding/json"
	"net"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/sentinel/failover"
)

// A failover needs the sentinels' opinions, and must neither depend on UDP nor wait to learn that it is blocked. So an
// opinion that names anybody, or has changed, goes by both UDP and TCP. The idle repeats use TCP only where UDP is silent.

const (
	largestByUDP = 1200 // an opinion longer than this goes only by TCP, to stay under the MTU
	// udpSilence is shorter than the life of an opinion, so TCP takes over before the last one has expired.
	udpSilence = 3 * failover.OpinionPeriod
	// copiesBeforeBlocked is how many copies by TCP, with no datagram between them, are more than packet loss.
	copiesBeforeBlocked = 4
	// reorderLimit is how long a message can be overtaken by later ones. After it any sequence number is taken, as from a new run.
	reorderLimit = time.Second
)

// opinionMessage is whom a sentinel holds to be down. Earlier releases have only the first two fields.
type opinionMessage struct {
	From     cluster.SentinelID
	Down     []cluster.Member
	Sequence failover.Time `json:",omitempty"` // grows within a run of the sender
	Copy     bool          `json:",omitempty"` // it came by TCP, and was sent by UDP too
	WantsTCP bool          `json:",omitempty"` // the sender has had no datagram from the receiver lately
}

// opinionLink is how one peer's opinions have been arriving.
type opinionLink struct {
	sequence   failover.Time // of the latest
	acceptedAt failover.Time
	datagramAt failover.Time
	copies     int // since the last datagram
	wantsTCP   bool
}

func (l *opinionLink) udpBlocked() bool { return l.copies >= copiesBeforeBlocked }

// accept reports whether a message is the peer's latest.
func (l *opinionLink) accept(m opinionMessage, now failover.Time) bool {
	if m.Copy {
		l.copies++
	} else {
		l.copies = 0
		l.datagramAt = now
	}
	if m.Sequence != 0 && m.Sequence <= l.sequence && now-l.acceptedAt < reorderLimit {
		return false
	}
	l.sequence = m.Sequence
	l.acceptedAt = now
	l.wantsTCP = m.WantsTCP
	return true
}

// sendOpinion does not wait, and ignores failures: an opinion that is lost is soon repeated.
func (s *Sentinel) sendOpinion(t *cluster.Topology, down []cluster.Member, changed bool) {
	g, now := s.group.Load(), s.now()
	for _, member := range t.Sentinels {
		if member.ID == s.id {
			continue
		}
		s.mu.Lock()
		link := s.peer(member.ID).opinions
		s.mu.Unlock()
		to := &memberlist.Node{Name: string(member.ID), Addr: net.IPv4zero, Port: 1}
		m := opinionMessage{From: s.id, Down: down, Sequence: now, WantsTCP: now-link.datagramAt > udpSilence}
		data, _ := json.Marshal(m) // plain fields always encode
		if len(data) <= largestByUDP {
			_ = g.gossip.SendBestEffort(to, data)
			if !changed && len(down) == 0 && !m.WantsTCP && !link.wantsTCP {
				continue
			}
			m.Copy = true
			data, _ = json.Marshal(m)
		}
		s.tasks.Go(func() { _ = g.gossip.SendReliable(to, data) })
	}
}

func (g gossiper) NotifyMsg(data []byte) {
	s := g.s
	var m opinionMessage
	if json.Unmarshal(data, &m) != nil || m.From == s.id {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.peer(m.From).opinions.accept(m, s.now()) {
		s.detector.Opinion(m.From, m.Down, s.now())
		s.nudge()
	}
}
