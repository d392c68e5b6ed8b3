// Draws a line chart of the last hour's traffic, or of the daemon's uptime if that is shorter.

const MINUTE_MS = 60_000;
const [LEFT, TOP, BOTTOM] = [44, 8, 20];
const PIXELS_PER_POINT = 3;

function svgElement(name, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  Object.entries(attributes).forEach(([key, value]) => node.setAttribute(key, value));
  node.textContent = text;
  return node;
}

/** Returns the hit ratio and the reads per second between two samples. */
export function trafficBetween([fromMs, oldHits, oldMisses], [ms, hits, misses]) {
  const reads = hits - oldHits + misses - oldMisses;
  return { ms, ratio: (hits - oldHits) / reads, rate: (1000 * reads) / (ms - fromMs) || 0 };
}

/**
 * Reduces the samples to one point for each `stepMs`. The steps are aligned to the uptime, so a point
 * covers the same samples after each refresh, and the line scrolls without changing shape.
 */
function downsample(samples, stepMs) {
  const slot = (sample) => Math.floor(sample?.[0] / stepMs);
  const kept = samples.filter((sample, index) => slot(sample) !== slot(samples[index - 1]));
  return kept.slice(1).map((sample, index) => trafficBetween(kept[index], sample));
}

/** Rounds up to a number that suits the top of an axis. */
function roundUp(number) {
  const unit = 10 ** Math.floor(Math.log10(number));
  return unit * [1, 2, 3, 4, 6, 8, 10].find((multiple) => multiple * unit >= number);
}

/** Draws a chart. `measure` is "ratio" or "rate". The line has a gap wherever the value is NaN. */
export function draw(svg, { history, uptime_ms: nowMs, unix_ms: unixMs }, measure, format) {
  const [width, baseline] = [svg.clientWidth, svg.clientHeight - BOTTOM];
  const minutes = [2, 4, 10, 20, 30].find((length) => length * MINUTE_MS >= nowMs) ?? 60;
  const msPerPixel = (minutes * MINUTE_MS) / (width - LEFT);
  const points = downsample(history, PIXELS_PER_POINT * msPerPixel);
  const yMax = roundUp(Math.max(1, ...points.map((point) => point[measure] || 0)));
  const x = (point) => Math.max(LEFT, width - (nowMs - point.ms) / msPerPixel);
  const y = (value) => baseline - (value / yMax) * (baseline - TOP);

  const runs = [[]];
  points.forEach((point) => (Number.isNaN(point[measure]) ? runs.push([]) : runs.at(-1).push(point)));
  const lines = runs.filter((run) => run.length).flatMap((run) => {
    const path = `M${run.map((point) => `${x(point)},${y(point[measure])}`).join("L")}h0`;
    const area = `${path}V${baseline}H${x(run[0])}Z`;
    return [svgElement("path", { class: "area", d: area }), svgElement("path", { class: "curve", d: path })];
  });
  const grid = [0, yMax / 2, yMax].flatMap((value) => [
    svgElement("line", { x1: LEFT, x2: width, y1: y(value), y2: y(value) }),
    svgElement("text", { x: LEFT - 8, y: y(value) + 4, "text-anchor": "end" }, format(value)),
  ]);
  const times = [`${minutes} min ago`, `${minutes / 2} min ago`, "now"].map((text, index) => {
    const position = { x: LEFT + (index * (width - LEFT)) / 2, y: baseline + 16 };
    return svgElement("text", { ...position, "text-anchor": ["start", "middle", "end"][index] }, text);
  });
  const tooltip = svgElement("g", {});
  svg.replaceChildren(...grid, ...times, ...lines, tooltip);

  const showTooltip = (pointer) => {
    svg.pointer = pointer;
    const hovered = runs.flat().find((point) => Math.abs(x(point) - pointer) <= 2 * PIXELS_PER_POINT);
    if (!hovered) return tooltip.replaceChildren();
    const time = new Date(unixMs - nowMs + hovered.ms).toLocaleTimeString();
    const label = { class: "tooltip", x: Math.max(LEFT + 130, x(hovered)), y: baseline - 8, "text-anchor": "end" };
    tooltip.replaceChildren(
      svgElement("circle", { cx: x(hovered), cy: y(hovered[measure]), r: 3.5 }),
      svgElement("text", label, `${format(hovered[measure])} at ${time}`),
    );
  };
  svg.onpointermove = (event) => showTooltip(event.clientX - svg.getBoundingClientRect().left);
  svg.onpointerleave = () => showTooltip(undefined);
  showTooltip(svg.pointer);
}
