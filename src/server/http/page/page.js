// Asks the daemon how it is every two seconds, and shows the answer.

import { between, draw } from "./charts.js";
import { bytes, count, counted, element, percent, show, span, withShare } from "./format.js";
import { showFunctions } from "./functions.js";

const PAUSE_MS = 2000;
const PATIENCE_MS = 5000;
const SOURCES = { database: "a change in", fleet: "the fleet:", grpc: "a call from", memcached: "a memcached client at" };

const byId = (id) => document.getElementById(id);
const [main, signIn] = [document.querySelector("main"), byId("sign-in")];
let latest;
let timer;

function write(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function verdict(tone, text) {
  byId("verdict").className = tone;
  write("verdict", text);
  document.title = tone === "bad" ? `⚠ ${text} · epg-cache` : "epg-cache";
}

function showTraffic(overview) {
  const { history, total, uptime_ms: nowMs } = overview;
  const now = [nowMs, total.hits, total.misses];
  const since = (ms) => between(history.findLast(([time]) => time <= nowMs - ms) ?? [0, 0, 0], now);
  write("ratio", percent(since(60_000).ratio));
  write("ratio-note", `in the last minute · ${percent(since(Infinity).ratio)} since the start`);
  write("rate", count(since(10_000).rate));
  const direct = total.hits ? `${percent(total.direct_hits / total.hits)} of hits direct · ` : "";
  write("rate-note", `${direct}${count(overview.leases)} loading, ${count(overview.waiters)} waiting`);
  draw(byId("ratio-chart"), overview, "ratio", percent);
  draw(byId("rate-chart"), overview, "rate", count);
}

function showMemory({ memory, total, map }) {
  write("used", bytes(memory.used_bytes));
  write("used-note", `of ${bytes(memory.capacity_bytes)} · ${counted(total.entries, "entry", "entries")}`);
  const largest = memory.free_blocks > 1 ? `, the largest ${bytes(memory.largest_free_block_bytes)}` : "";
  write("free", `${bytes(memory.free_bytes)} free in ${counted(memory.free_blocks, "block")}${largest}`);
  show(byId("map"), map.map((used) => withShare(element("i", ""), used / 100)));
}

function showSizing({ sizing: { policy, reads, curve, advice }, memory }) {
  write("sizing-note", `estimated for the policy ${policy}${curve.length ? `, from ${count(reads)} reads` : ""}`);
  write("advice", advice);
  const most = Math.max(...curve.map((it) => it.miss_ratio));
  const column = ({ memory_bytes: size, miss_ratio: ratio }) => {
    const isOwn = size === memory.capacity_bytes;
    const bar = element("div", "", withShare(element("i", ""), ratio / most), `${(100 * ratio).toFixed(1)}%`);
    return element("li", isOwn ? "own" : "", element("span", "note", bytes(size), isOwn ? " now" : ""), bar);
  };
  byId("sizes").hidden = !curve.length;
  show(byId("sizes"), curve.map(column));
}

function showFleet({ fleet }) {
  byId("fleet").hidden = !fleet;
  if (!fleet) return;
  const silent = fleet.members.filter((it) => !it.healthy);
  write("fleet-note", fleet.problem ?? counted(fleet.members.length, "member") + (silent.length ? `, ${silent.length} silent` : ""));
  const row = (it) => {
    const ratio = it.hits / (it.hits + it.misses);
    const name = element("th", "", element("b", "", it.name), element("span", "note", it.is_self ? " this one" : ""));
    const cells = [[it.healthy ? "healthy" : "silent"], [span(it.lag_ms)], [percent(ratio), withShare(element("i", "bar ratio"), ratio)]];
    cells.push([count(it.hits + it.misses)], [count(it.entries)]);
    return element("tr", it.healthy ? "good" : "bad", name, ...cells.map((parts) => element("td", "", ...parts)));
  };
  byId("members").hidden = !fleet.members.length;
  show(byId("members").tBodies[0], [...silent, ...fleet.members.filter((it) => it.healthy)].map(row));
}

function item(tone, title, aside, detail = "", detailAside = "") {
  const notes = [aside, detail, detailAside].map((text, place) => element(place === 1 ? "p" : "span", "note", text));
  return element("li", tone, element("b", "", title), ...notes);
}

function showList(id, items, ifNone) {
  show(byId(id), items.length ? items : [element("li", "note", ifNone)]);
}

function showOverview(overview) {
  const { feeds, functions, invalidations, unix_ms: unixMs } = (latest = overview);
  const named = (some) => some.map((it) => `the ${it.kind}`).join(" and ");
  const behind = feeds.filter((it) => it.problem);
  if (behind.length) verdict("bad", `Not up to date with ${named(behind)}`);
  else verdict("good", feeds.length ? `Working, and up to date with ${named(feeds)}` : "Working; follows no database");
  const connections = counted(overview.connections, "connection");
  write("about", `${connections} · up ${span(overview.uptime_ms)} · version ${overview.version}`);
  const rare = functions.filter((it) => it.rarely_hit).length;
  const rareNote = rare ? ` · ${count(rare)} rarely hit before being invalidated, and not worth caching` : "";
  write("functions-note", functions.length ? `since the start${rareNote}` : "Nothing has been read or put yet.");
  showTraffic(overview);
  showFunctions(overview);
  showSizing(overview);
  showMemory(overview);
  showFleet(overview);
  const feed = (it) => item(it.problem ? "bad" : "good", it.name, `lag ${span(it.lag_ms)}`, [it.problem ?? "healthy", ...it.warnings].join(". Warning: "));
  showList("feeds", feeds.map(feed), "None. Entries end only when they are invalidated, expire or make room.");
  const ago = (ms) => (ms < 2000 ? "just now" : `${span(ms)} ago`);
  const record = (it) =>
    item("", it.what, ago(unixMs - it.unix_ms), `${SOURCES[it.source]} ${it.who}`, it.count > 1 ? `${count(it.count)} times` : "");
  showList("invalidations", invalidations.map(record), "None yet.");
}

async function refresh() {
  const token = sessionStorage.getItem("token");
  try {
    const headers = token ? { authorization: `Bearer ${token}` } : {};
    const response = await fetch("overview.json", { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
    const overview = response.ok ? await response.json() : null;
    signIn.hidden = ![401, 403].includes(response.status);
    main.hidden = !overview;
    main.classList.remove("stale");
    if (overview) showOverview(overview);
    else if (signIn.hidden || token) verdict("bad", `Refused: ${(await response.text()).trim()}`);
    else verdict("warn", "A token is needed");
  } catch (error) {
    console.warn(error);
    main.classList.add("stale");
    const since = latest ? ` since ${new Date(latest.unix_ms).toLocaleTimeString()}` : "";
    verdict("bad", `No answer from the daemon${since}`);
  }
  clearTimeout(timer);
  if (signIn.hidden) timer = setTimeout(refresh, PAUSE_MS);
}

signIn.onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  signIn.reset();
  refresh();
};
addEventListener("resize", () => latest && !main.hidden && showTraffic(latest));
refresh();
