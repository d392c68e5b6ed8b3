// Formats numbers for display, and builds DOM elements. Strings are always inserted as text, so they
// can never be interpreted as markup.

const plain = new Intl.NumberFormat("en", { maximumFractionDigits: 1 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const count = (number) => (number < 10_000 ? plain : compact).format(number < 100 ? number : Math.round(number));

export const countWithNoun = (number, singular, plural = `${singular}s`) =>
  `${count(number)} ${number === 1 ? singular : plural}`;

/** Formats a fraction as a percentage. It rounds down, so 100% is shown only if it is exact. */
export const percent = (share) => (Number.isNaN(share) ? "–" : `${plain.format(Math.floor(share * 1000) / 10)}%`);

export function bytes(number) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(number, 1)) / 10));
  return `${plain.format(number / 1024 ** power)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

export function duration(ms) {
  const units = [[86_400_000, "d"], [3_600_000, "h"], [60_000, "min"], [1000, "s"]];
  const [size, name] = units.find(([size]) => ms >= 2 * size) ?? [1, "ms"];
  return `${Math.floor(ms / size)} ${name}`;
}

export const ago = (ms) => (ms < 2000 ? "just now" : `${duration(ms)} ago`);

export function element(name, className, ...children) {
  const node = Object.assign(document.createElement(name), { className });
  node.append(...children);
  return node;
}

/** Sets the CSS variable `--share`, which gives a bar its length or a cell its shade. */
export function withShare(node, share) {
  node.style.setProperty("--share", `${100 * (share || 0)}%`);
  return node;
}

/** Replaces only the children that differ, so that text selected in the others stays selected. */
export function updateChildren(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}
