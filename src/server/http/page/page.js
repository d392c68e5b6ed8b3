// The admin page's entry point. It fetches overview.json every two seconds, and shows the result.

import { draw, trafficBetween } from "./charts.js";
import { ago, bytes, count, countWithNoun, duration, element, percent, updateChildren, withShare } from "./format.js";
import { showFunctions } from "./functions.js";
import { showImports } from "./imports.js";

const REFRESH_INTERVAL_MS = 2000;
const REQUEST_TIMEOUT_MS = 5000;
const SOURCE_PHRASES = {
  database: "a change in",
  fleet: "the fleet:",
  grpc: "a call from",
  memcached: "a memcached client at",
};

const byId = (id) => document.getElementById(id);
const [main, signIn] = [document.querySelector("main"), byId("sign-in")];
let latest;
let timer;

function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

/** Sets the status line in the header. `state` is a CSS class: "good", "warn" or "bad". */
function setStatus(state, text) {
  byId("verdict").className = state;
  setText("verdict", text);
  document.title = state === "bad" ? `⚠ ${text} · epg-cache` : "epg-cache";
}

function showTraffic(overview) {
  const { history, total, uptime_ms: nowMs } = overview;
  const now = [nowMs, total.hits, total.misses];
  const since = (ms) => trafficBetween(history.findLast(([time]) => time <= nowMs - ms) ?? [0, 0, 0], now);
  setText("ratio", percent(since(60_000).ratio));
  setText("ratio-note", `in the last minute · ${percent(since(Infinity).ratio)} since the start`);
  setText("rate", count(since(10_000).rate));
  const direct = total.hits ? `${percent(total.direct_hits / total.hits)} of hits direct · ` : "";
  setText("rate-note", `${direct}${count(overview.leases)} loading, ${count(overview.waiters)} waiting`);
  draw(byId("ratio-chart"), overview, "ratio", percent);
  draw(byId("rate-chart"), overview, "rate", count);
}

function showMemory({ memory, total, map }) {
  setText("used", bytes(memory.used_bytes));
  setText("used-note", `of ${bytes(memory.capacity_bytes)} · ${countWithNoun(total.entries, "entry", "entries")}`);
  const largest = memory.free_blocks > 1 ? `, the largest ${bytes(memory.largest_free_block_bytes)}` : "";
  setText("free", `${bytes(memory.free_bytes)} free in ${countWithNoun(memory.free_blocks, "block")}${largest}`);
  updateChildren(byId("map"), map.map((used) => withShare(element("i", ""), used / 100)));
}

function showSizing({ sizing: { policy, reads, curve, advice }, memory }) {
  setText("sizing-note", `estimated for the policy ${policy}${curve.length ? `, from ${count(reads)} reads` : ""}`);
  setText("advice", advice);
  const maxMissRatio = Math.max(...curve.map((point) => point.miss_ratio));
  const column = ({ memory_bytes: size, miss_ratio: ratio }) => {
    const isCurrent = size === memory.capacity_bytes;
    const bar = element("div", "", withShare(element("i", ""), ratio / maxMissRatio), `${(100 * ratio).toFixed(1)}%`);
    return element("li", isCurrent ? "own" : "", element("span", "note", bytes(size), isCurrent ? " now" : ""), bar);
  };
  byId("sizes").hidden = !curve.length;
  updateChildren(byId("sizes"), curve.map(column));
}

function showFleet({ fleet }) {
  byId("fleet").hidden = !fleet;
  if (!fleet) return;
  const silent = fleet.members.filter((member) => !member.healthy);
  const silentNote = silent.length ? `, ${silent.length} silent` : "";
  setText("fleet-note", fleet.problem ?? countWithNoun(fleet.members.length, "member") + silentNote);
  const row = (member) => {
    const ratio = member.hits / (member.hits + member.misses);
    const selfNote = member.is_self ? " this one" : "";
    const name = element("th", "", element("b", "", member.name), element("span", "note", selfNote));
    const cells = [
      [member.healthy ? "healthy" : "silent"],
      [duration(member.lag_ms)],
      [percent(ratio), withShare(element("i", "bar ratio"), ratio)],
    ];
    cells.push([count(member.hits + member.misses)], [count(member.entries)]);
    return element("tr", member.healthy ? "good" : "bad", name, ...cells.map((parts) => element("td", "", ...parts)));
  };
  byId("members").hidden = !fleet.members.length;
  updateChildren(byId("members").tBodies[0], [...silent, ...fleet.members.filter((member) => member.healthy)].map(row));
}

function listItem(state, title, aside, detail = "", detailAside = "") {
  const notes = [aside, detail, detailAside].map((text, index) => element(index === 1 ? "p" : "span", "note", text));
  return element("li", state, element("b", "", title), ...notes);
}

function showList(id, items, emptyText) {
  updateChildren(byId(id), items.length ? items : [element("li", "note", emptyText)]);
}

function showOverview(overview) {
  const { feeds, functions, invalidations, unix_ms: unixMs } = (latest = overview);
  const kindsOf = (list) => list.map((feed) => `the ${feed.kind}`).join(" and ");
  const failingFeeds = feeds.filter((feed) => feed.problem);
  if (failingFeeds.length) setStatus("bad", `Not up to date with ${kindsOf(failingFeeds)}`);
  else setStatus("good", feeds.length ? `Working, and up to date with ${kindsOf(feeds)}` : "Working; follows no database");
  const connections = countWithNoun(overview.connections, "connection");
  setText("about", `${connections} · up ${duration(overview.uptime_ms)} · version ${overview.version}`);
  const rarelyHitCount = functions.filter((row) => row.rarely_hit).length;
  const rarelyHitNote = rarelyHitCount
    ? ` · ${count(rarelyHitCount)} rarely hit before being invalidated, and not worth caching`
    : "";
  setText("functions-note", functions.length ? `since the start${rarelyHitNote}` : "Nothing has been read or put yet.");
  showTraffic(overview);
  showFunctions(overview);
  showImports(overview);
  showSizing(overview);
  showMemory(overview);
  showFleet(overview);
  const feedItem = (feed) =>
    listItem(
      feed.problem ? "bad" : "good",
      feed.name,
      `lag ${duration(feed.lag_ms)}`,
      [feed.problem ?? "healthy", ...feed.warnings].join(". Warning: "),
      feed.scans ? `${countWithNoun(feed.scans, "scan")} took ${duration(feed.scan_ms)}` : "",
    );
  showList("feeds", feeds.map(feedItem), "None. Entries end only when they are invalidated, expire or make room.");
  const invalidationItem = (record) =>
    listItem(
      "",
      record.what,
      ago(unixMs - record.unix_ms),
      `${SOURCE_PHRASES[record.source]} ${record.who}`,
      record.count > 1 ? `${count(record.count)} times` : "",
    );
  showList("invalidations", invalidations.map(invalidationItem), "None yet.");
}

async function refresh() {
  const token = sessionStorage.getItem("token");
  try {
    const headers = token ? { authorization: `Bearer ${token}` } : {};
    const response = await fetch("overview.json", { headers, signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) });
    const overview = response.ok ? await response.json() : null;
    signIn.hidden = ![401, 403].includes(response.status);
    main.hidden = !overview;
    main.classList.remove("stale");
    if (overview) showOverview(overview);
    else if (signIn.hidden || token) setStatus("bad", `Refused: ${(await response.text()).trim()}`);
    else setStatus("warn", "A token is needed");
  } catch (error) {
    console.warn(error);
    main.classList.add("stale");
    const since = latest ? ` since ${new Date(latest.unix_ms).toLocaleTimeString()}` : "";
    setStatus("bad", `No answer from the daemon${since}`);
  }
  clearTimeout(timer);
  if (signIn.hidden) timer = setTimeout(refresh, REFRESH_INTERVAL_MS);
}

signIn.onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  signIn.reset();
  refresh();
};
addEventListener("resize", () => latest && !main.hidden && showTraffic(latest));
refresh();
