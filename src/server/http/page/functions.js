// Shows the table of functions, which the user can sort by any column.

import { bytes, count, element, percent, updateChildren, withShare } from "./format.js";

const hitRatio = ({ usage }) => usage.hits / (usage.hits + usage.misses);
const countColumn = (title, field) => ({
  title,
  value: (row) => row.usage[field],
  cell: (row) => [count(row.usage[field])],
});
/** A column that appears only once it has counted something. */
const optionalColumn = (title, field) => ({ ...countColumn(title, field), isHidden: (total) => !total[field] });

const COLUMNS = [
  {
    title: "Page/function",
    value: (row) => row.page + row.func / 2 ** 32,
    cell: (row) => [element("span", row.name ? "note" : "", `${row.page}/${row.func}`), row.name ?? ""],
  },
  {
    title: "Hit ratio",
    value: hitRatio,
    cell: (row) => [
      row.rarely_hit ? element("span", "tag warn", "not worth caching") : "",
      percent(hitRatio(row)),
      withShare(element("i", hitRatio(row) < 0.5 ? "bar warn" : "bar"), hitRatio(row)),
    ],
  },
  {
    title: "Memory",
    value: (row) => row.usage.payload_bytes,
    cell: ({ usage }, total) => [
      bytes(usage.payload_bytes),
      withShare(element("i", "bar memory"), usage.payload_bytes / total.payload_bytes),
    ],
  },
  countColumn("Hits", "hits"),
  countColumn("Misses", "misses"),
  optionalColumn("Previous", "previous_values"),
  countColumn("Entries", "entries"),
  countColumn("Evicted", "evicted"),
  countColumn("Expired", "expired"),
  countColumn("Invalidated", "invalidated"),
  optionalColumn("Revalidated", "revalidated"),
  countColumn("Overtaken", "overtaken_puts"),
];

const table = document.getElementById("functions");
let order = { column: COLUMNS[3], sign: -1 };
let latest;

const headers = COLUMNS.map((column, index) => {
  const button = element("button", "", column.title);
  button.onclick = () => {
    order = { column, sign: order.column === column ? -order.sign : index === 0 ? 1 : -1 };
    showFunctions(latest);
  };
  return element("th", "", button);
});
table.tHead.rows[0].append(...headers);

export function showFunctions(overview) {
  const { functions, total } = (latest = overview);
  const columns = COLUMNS.filter((column) => !column.isHidden?.(total));
  headers.forEach((header, index) => {
    header.hidden = !columns.includes(COLUMNS[index]);
    header.ariaSort = COLUMNS[index] !== order.column ? null : order.sign > 0 ? "ascending" : "descending";
  });
  // A function that nobody has read has no hit ratio, and comes last in both sort directions.
  const rank = (row) =>
    Number.isNaN(order.column.value(row)) ? Number.MAX_VALUE : order.sign * order.column.value(row);
  const cells = (row) => columns.map(({ cell }, index) => element(index ? "td" : "th", "", ...cell(row, total)));
  const sorted = [...functions].sort((left, right) => rank(left) - rank(right));
  updateChildren(table.tBodies[0], sorted.map((row) => element("tr", "", ...cells(row))));
}
