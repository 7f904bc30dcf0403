// Draws /map.json. Names come from users, so they only ever become text nodes.
"use strict";

const SLOTS = 16384;
const REFRESH_MS = 1000;
const TONES = { ok: "good", degraded: "warn", failing: "bad" };

function element(tag, className, ...children) {
  const e = document.createElement(tag);
  e.className = className;
  e.append(...children);
  return e;
}

const fill = (id, children) => document.getElementById(id).replaceChildren(...children);
const colour = (index) => `hsl(${(215 + index * 137.5) % 360} 48% 42%)`;
const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
const ranges = (slots) => slots.map((r) => (r.First === r.Last ? r.First : `${r.First}–${r.Last}`)).join(", ");

function bytes(n) {
  const unit = Math.min(3, Math.floor(Math.log2(Math.max(n, 1)) / 10));
  return `${(n / 1024 ** unit).toFixed(unit ? 1 : 0)} ${["B", "KiB", "MiB", "GiB"][unit]}`;
}

function band(range, className, title, label = "") {
  const share = (range.Last - range.First + 1) / SLOTS;
  const e = element("div", className, share > 0.07 ? label : "");
  e.style.left = `${(100 * range.First) / SLOTS}%`;
  e.style.width = `${100 * share}%`;
  e.title = `${title}: ${ranges([range])}`;
  return e;
}

function drawSlots(map) {
  const owned = map.Shards.flatMap((shard, i) =>
    (shard.InMainCluster ? shard.Slots ?? [] : []).map((range) => {
      const e = band(range, "", shard.Name, shard.Name);
      e.style.background = colour(i);
      return e;
    }));
  document.getElementById("slots-section").hidden = owned.length === 0;
  fill("slots", [...owned, ...map.Moves.flatMap((move) => move.Slots.map((range) => band(range, "moving", "moving")))]);
  fill("moves", map.Moves.map((move) => element("li", "warn", `Slots ${ranges(move.Slots)} from ${move.From} to ${move.To}: ${move.State}`)));
}

function shardCard(shard, i) {
  const rows = shard.Nodes.map((node) => element("tr", node.Master ? "master" : "",
    element("td", "", node.Addr),
    element("td", "", node.Master ? "master" : "replica"),
    element("td", node.Tone, node.State),
    element("td", "faint", node.Master || node.Tone === "bad" ? "" : `lag ${bytes(node.Lag)}`)));
  const facts = [shard.Slots ? `slots ${ranges(shard.Slots)}` : "no slots", shard.Mode, `epoch ${shard.Epoch}`];
  const card = element("article", "", element("h3", "", shard.Name), element("p", "faint", facts.join(" · ")),
    element("p", TONES[shard.Health], shard.Trouble), element("table", "", ...rows));
  card.style.borderTopColor = colour(i);
  return card;
}

function summarize(tone, text) {
  const summary = document.getElementById("summary");
  summary.className = tone;
  summary.textContent = text;
}

function draw(map) {
  const nodes = map.Shards.flatMap((shard) => shard.Nodes);
  const size = `${count(map.Shards.length, "shard")}, ${count(nodes.length, "node")}`;
  if (map.Trouble) summarize("bad", map.Trouble);
  else if (map.Health === "ok") summarize("good", `Healthy: ${size}`);
  else summarize(TONES[map.Health], `${map.Health === "failing" ? "Failing" : "Degraded"}, with ${count(map.Problems.length, "problem")}: ${size}`);

  document.getElementById("problems-section").hidden = map.Problems.length === 0;
  fill("problems", map.Problems.map((problem) => element("tr", "",
    element("td", TONES[problem.level], problem.level), element("td", "", problem.cause), element("td", "", problem.text))));
  fill("sentinels", map.Sentinels.map((s) => element("li", ["leader", "follower"].includes(s.State) ? "" : "bad", `${s.Addr} ${s.State}`)));
  drawSlots(map);
  fill("shards", map.Shards.length ? map.Shards.map(shardCard) : [element("p", "faint", "No node has registered yet.")]);
  const events = map.Timeline.map((event) => element("tr", "",
    element("td", "faint", new Date(event.At).toLocaleString([], { dateStyle: "short", timeStyle: "medium", hour12: false })),
    element("td", event.Channel === "+switch-master" ? "master" : "", event.Channel),
    element("td", "", event.Text)));
  fill("timeline", events.length ? events.reverse() : [element("tr", "", element("td", "faint", "Nothing has happened since this sentinel started."))]);
}

async function refresh() {
  try {
    // The origin leaves out any user and password in the page's address, which fetch would refuse.
    const response = await fetch(new URL("map.json", location.origin + location.pathname), { signal: AbortSignal.timeout(60 * REFRESH_MS) });
    if (!response.ok) throw new Error(`HTTP ${response.status}`);
    draw(await response.json());
    document.body.className = "";
  } catch (error) {
    document.body.className = "stale";
    summarize("bad", `The sentinel does not answer (${error.message})`);
  }
  setTimeout(refresh, REFRESH_MS);
}

refresh();
