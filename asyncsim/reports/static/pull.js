// The course of x between the two workers' own minima.

const REACH = 1.6;
const WISHES = [
  [1, "core-0", "worker 0's minimum"],
  [0, "", "the minimum for all the data"],
  [-1, "core-1", "worker 1's minimum"],
];

function draw() {
  const method = Number(document.querySelector("input[name=method]:checked").value);
  const ratio = data.ratios[byId("ratio").value];
  const { path, rest } = data.runs[method][byId("ratio").value];
  const svg = byId("course");
  const size = cleared(svg);
  const across = scale(0, data.seconds, MARGIN.left, size.width - MARGIN.right);
  const up = scale(-REACH, REACH, size.height - MARGIN.bottom, MARGIN.top);
  const times = Array.from({ length: Math.floor(data.seconds / 25) + 1 }, (_, k) => [25 * k, across(25 * k)]);
  drawAxes(svg, size, "time (s)", times, "x", ticks(REACH).map((value) => [brief(value), up(value)]));
  for (const [x, look, label] of WISHES) {
    const wish = shape(svg, "g", { class: `wish ${look}` });
    shape(wish, "line", { x1: across(0), x2: across(data.seconds), y1: up(x), y2: up(x) });
    shape(wish, "text", { x: across(data.seconds), y: up(x) + (x > 0 ? -12 : 14), class: "end" }, label);
  }
  shape(svg, "polyline", { points: path.map(([time, x]) => [across(time), up(x)]).join(" ") });

  byId("ratio-value").textContent = byId("ratio").ariaValueText = `${ratio}×`;
  const sends = `Worker 0 sends ${counted(ratio, "gradient")} for each of worker 1's.`;
  const verdict = Math.abs(rest) < 0.05 ? "at the minimum for all the data" : "toward worker 0's minimum";
  byId("narration").textContent = `${sends} ${data.methods[method]} settles near ${fixed(rest)}, ${verdict}.`;
}

byId("pull").oninput = draw;
new ResizeObserver(draw).observe(byId("course"));
draw();
