// A line over the last hour, or over the daemon's life if that is shorter.

const MINUTE_MS = 60_000;
const [LEFT, TOP, BOTTOM] = [44, 8, 20];
const PIXELS_FOR_A_POINT = 3;

function shape(name, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  Object.entries(attributes).forEach(([key, value]) => made.setAttribute(key, value));
  made.textContent = text;
  return made;
}

/** What happened between two samples. */
export function between([fromMs, oldHits, oldMisses], [ms, hits, misses]) {
  const reads = hits - oldHits + misses - oldMisses;
  return { ms, ratio: (hits - oldHits) / reads, rate: (1000 * reads) / (ms - fromMs) || 0 };
}

/** Each point keeps its bounds as time passes, so that the line moves and does not shimmer. */
function points(samples, stepMs) {
  const slot = (sample) => Math.floor(sample?.[0] / stepMs);
  const kept = samples.filter((it, place) => slot(it) !== slot(samples[place - 1]));
  return kept.slice(1).map((sample, place) => between(kept[place], sample));
}

function roundUp(number) {
  const unit = 10 ** Math.floor(Math.log10(number));
  return unit * [1, 2, 3, 4, 6, 8, 10].find((it) => it * unit >= number);
}

/** `measure` is "ratio" or "rate". The line has a gap where there is no number. */
export function draw(svg, { history, uptime_ms: nowMs, unix_ms: unixMs }, measure, format) {
  const [width, floor] = [svg.clientWidth, svg.clientHeight - BOTTOM];
  const minutes = [2, 4, 10, 20, 30].find((it) => it * MINUTE_MS >= nowMs) ?? 60;
  const msForAPixel = (minutes * MINUTE_MS) / (width - LEFT);
  const all = points(history, PIXELS_FOR_A_POINT * msForAPixel);
  const most = roundUp(Math.max(1, ...all.map((it) => it[measure] || 0)));
  const x = (it) => Math.max(LEFT, width - (nowMs - it.ms) / msForAPixel);
  const y = (value) => floor - (value / most) * (floor - TOP);

  const runs = [[]];
  all.forEach((it) => (Number.isNaN(it[measure]) ? runs.push([]) : runs.at(-1).push(it)));
  const lines = runs.filter((run) => run.length).flatMap((run) => {
    const path = `M${run.map((it) => `${x(it)},${y(it[measure])}`).join("L")}h0`;
    const area = `${path}V${floor}H${x(run[0])}Z`;
    return [shape("path", { class: "area", d: area }), shape("path", { class: "curve", d: path })];
  });
  const grid = [0, most / 2, most].flatMap((value) => [
    shape("line", { x1: LEFT, x2: width, y1: y(value), y2: y(value) }),
    shape("text", { x: LEFT - 8, y: y(value) + 4, "text-anchor": "end" }, format(value)),
  ]);
  const times = [`${minutes} min ago`, `${minutes / 2} min ago`, "now"].map((text, place) => {
    const where = { x: LEFT + (place * (width - LEFT)) / 2, y: floor + 16 };
    return shape("text", { ...where, "text-anchor": ["start", "middle", "end"][place] }, text);
  });
  const reading = shape("g", {});
  svg.replaceChildren(...grid, ...times, ...lines, reading);

  const read = (pointer) => {
    svg.pointer = pointer;
    const near = runs.flat().find((it) => Math.abs(x(it) - pointer) <= 2 * PIXELS_FOR_A_POINT);
    if (!near) return reading.replaceChildren();
    const time = new Date(unixMs - nowMs + near.ms).toLocaleTimeString();
    const label = { class: "reading", x: Math.max(LEFT + 130, x(near)), y: floor - 8, "text-anchor": "end" };
    reading.replaceChildren(
      shape("circle", { cx: x(near), cy: y(near[measure]), r: 3.5 }),
      shape("text", label, `${format(near[measure])} at ${time}`),
    );
  };
  svg.onpointermove = (event) => read(event.clientX - svg.getBoundingClientRect().left);
  svg.onpointerleave = () => read(undefined);
  read(svg.pointer);
}
