// The table of functions, sorted by any column.

import { bytes, count, element, percent, show, withShare } from "./format.js";

const hitRatio = ({ usage }) => usage.hits / (usage.hits + usage.misses);
const plain = (title, field) => ({ title, value: (it) => it.usage[field], cell: (it) => [count(it.usage[field])] });

const COLUMNS = [
  {
    title: "Page/function",
    value: (it) => it.page + it.func / 2 ** 32,
    cell: (it) => [element("span", it.name ? "note" : "", `${it.page}/${it.func}`), it.name ?? ""],
  },
  {
    title: "Hit ratio",
    value: hitRatio,
    cell: (it) => [
      it.rarely_hit ? element("span", "tag warn", "not worth caching") : "",
      percent(hitRatio(it)),
      withShare(element("i", hitRatio(it) < 0.5 ? "bar warn" : "bar"), hitRatio(it)),
    ],
  },
  {
    title: "Memory",
    value: (it) => it.usage.payload_bytes,
    cell: ({ usage }, total) => [
      bytes(usage.payload_bytes),
      withShare(element("i", "bar held"), usage.payload_bytes / total.payload_bytes),
    ],
  },
  plain("Hits", "hits"),
  plain("Misses", "misses"),
  plain("Entries", "entries"),
  plain("Evicted", "evicted"),
  plain("Expired", "expired"),
  plain("Invalidated", "invalidated"),
  plain("Overtaken", "overtaken_puts"),
];

const table = document.getElementById("functions");
let order = { column: COLUMNS[3], sign: -1 };
let latest;

const heads = COLUMNS.map((column, place) => {
  const button = element("button", "", column.title);
  button.onclick = () => {
    order = { column, sign: order.column === column ? -order.sign : place === 0 ? 1 : -1 };
    showFunctions(latest);
  };
  return element("th", "", button);
});
table.tHead.rows[0].append(...heads);

export function showFunctions(overview) {
  const { functions, total } = (latest = overview);
  heads.forEach((head, place) => {
    head.ariaSort = COLUMNS[place] !== order.column ? null : order.sign > 0 ? "ascending" : "descending";
  });
  // A function that nobody has read has no ratio, and comes last either way.
  const rank = (it) => (Number.isNaN(order.column.value(it)) ? Number.MAX_VALUE : order.sign * order.column.value(it));
  const cells = (it) => COLUMNS.map(({ cell }, place) => element(place ? "td" : "th", "", ...cell(it, total)));
  const sorted = [...functions].sort((left, right) => rank(left) - rank(right));
  show(table.tBodies[0], sorted.map((it) => element("tr", "", ...cells(it))));
}
