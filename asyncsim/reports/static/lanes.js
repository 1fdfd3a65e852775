// A lane for each core, with its updates as bars that fill up to the present.

const LANES = { left: 46, right: 18, axis: 20 };

function drawLanes(svg, run, { time, version }) {
  const { width, height } = cleared(svg);
  const across = scale(0, data.duration, LANES.left, width - LANES.right);
  const floor = height - LANES.axis;
  const pitch = Math.min(floor / run.cores, 32);
  const middle = (core) => floor / 2 + pitch * (core - (run.cores - 1) / 2);

  for (let tick = 0; tick <= data.duration; tick += 2) {
    const x = across(tick);
    shape(svg, "line", { x1: x, x2: x, y1: 0, y2: floor, class: "grid" });
    shape(svg, "text", { x, y: floor + 10 }, tick === data.duration ? `${tick} µs` : tick);
  }
  for (let core = 0; core < run.cores; core++) {
    shape(svg, "text", { x: 0, y: middle(core), class: "start" }, `Core ${core}`);
  }
  for (const update of run.updates.filter(({ start }) => start < data.duration)) {
    const [x, y] = [across(update.start), middle(update.core)];
    const length = (until) => Math.max(across(Math.min(update.end ?? until, until)) - x - 1.5, 1);
    const bar = { x, y: y - pitch / 2 + 2, height: pitch - 4, rx: 3 };
    const lane = shape(svg, "g", { class: `core-${update.core}` });
    shape(lane, "rect", { ...bar, width: length(data.duration), class: "bar ahead" });
    if (update.start < time) shape(lane, "rect", { ...bar, width: length(time), class: "bar" });
    const done = update.version !== null && update.version <= version;
    if (done && length(time) > 7 * String(update.staleness).length) {
      shape(lane, "text", { x: x + length(time) / 2, y, class: "count" }, update.staleness);
    }
  }
  shape(svg, "line", { x1: across(time), x2: across(time), y1: 0, y2: floor, class: "now" });
}

function timeUnder(svg, event) {
  const { left, right } = svg.getBoundingClientRect();
  return scale(left + LANES.left, right - LANES.right, 0, data.duration)(event.clientX);
}
