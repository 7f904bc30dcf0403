package up

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redoubt-kv/redoubt/cluster"
	"github.com/redoubt-kv/redoubt/test/harness"
)

func shipped(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(harness.Root(), path))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// uncommented follows a packaged file's advice. Its prose has a space after the "#", and its directives have none.
func uncommented(text string) string {
	return regexp.MustCompile(`(?m)^#(\S)`).ReplaceAllString(text, "$1")
}

// manualBlock returns the code block of the deployment page that begins with a comment.
func manualBlock(t *testing.T, title string) string {
	_, rest, _ := strings.Cut(shipped(t, "docs/deployment.md"), "```\n# "+title+"\n")
	block, _, _ := strings.Cut(rest, "```")
	return block
}

// lastValue returns the rest of the last line that begins with some words, which is the one that counts.
func lastValue(text, words string) (value string) {
	for line := range strings.Lines(text) {
		if rest, ok := strings.CutPrefix(line, words+" "); ok {
			value = strings.TrimSpace(rest)
		}
	}
	return value
}

func TestTheManualAndTheShippedFilesGiveWhatUpDoes(t *testing.T) {
	for name, text := range map[string]string{
		"manual": manualBlock(t, "node.conf"), "package": uncommented(shipped(t, "deploy/etc/node.conf")), "compose": shipped(t, "deploy/compose/node.conf"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for flag := range slices.Chunk(promiseFlags(), 2) {
				if got := lastValue(text, strings.TrimPrefix(flag[0], "--")); got != flag[1] {
					t.Errorf("%s is %q, not %s", flag[0], got, flag[1])
				}
			}

			// Only where the node listens, looks for sentinels and keeps its files is replaced.
			d, p := harness.StartSentinels(t, harness.Options{Sentinels: 1}), harness.NewProcess(t)
			path := filepath.Join(p.Dir, "node.conf")
			text := regexp.MustCompile(`(?m)^(sentinels|dir|metrics-port|external-port) .*`).ReplaceAllString(text, "")
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			p.Command = []string{
				harness.Binary(t), "node", path, "--bind", host, "--port", strconv.Itoa(p.Port), "--sentinels", d.SentinelList(), "--cluster-enabled", "yes",
			}
			p.Start()
			harness.Await(t, "the node to register", func() bool { return len(d.Client.Topology().Shards) == 1 })
			topology := d.Client.Topology()
			if s := topology.SortedShards()[0]; s.Mode != cluster.Sync || s.DownAfter != downAfter || topology.Nodes[s.Master].MinReplicas != 1 {
				t.Errorf("its shard is %+v", *s)
			}
		})
	}
}

func TestEveryShippedGroupHasUpsDownAfter(t *testing.T) {
	for name, text := range map[string]string{
		"manual": manualBlock(t, "sentinel.conf, for a group"), "package": uncommented(shipped(t, "deploy/etc/sentinel.conf")),
		"compose": shipped(t, "deploy/compose/group.conf"),
	} {
		if got := lastValue(text, "sentinel down-after-milliseconds main"); got != strconv.FormatInt(downAfter.Milliseconds(), 10) {
			t.Errorf("%s: down-after is %q", name, got)
		}
	}
}
