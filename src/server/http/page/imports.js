// Shows what the imports into compared tables have kept and dropped. Both cards are hidden until
// the first import.

import { ago, count, element, percent, updateChildren, withShare } from "./format.js";

/** The cells for the entries that have had their verdict. */
function verdictCells({ kept_entries: kept, dropped_entries: dropped }) {
  const share = kept / (kept + dropped);
  return [
    element("td", "share", percent(share), withShare(element("i", "bar ratio"), share)),
    element("td", "", count(kept)),
    element("td", "", count(dropped)),
  ];
}

const nameCell = (table, ...notes) => element("th", "", element("bdi", "", table), ...notes);

function showRows(id, rows, isShown) {
  const card = document.getElementById(id);
  card.hidden = !isShown;
  updateChildren(card.querySelector("tbody"), rows);
}

export function showImports({ imports, compared_tables: tables, unix_ms: unixMs }) {
  const importRow = (record) =>
    element(
      "tr",
      "",
      nameCell(record.table, element("p", "note", ago(unixMs - record.started_unix_ms))),
      ...verdictCells(record),
      element("td", record.waiting_entries ? "waiting" : "", count(record.waiting_entries)),
    );
  const tableRow = (usage) => element("tr", "", nameCell(usage.table), ...verdictCells(usage));
  showRows("imports", imports.map(importRow), imports.length > 0);
  showRows("compared", tables.map(tableRow), imports.length > 0);
}
