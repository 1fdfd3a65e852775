// One run's swings, beside the map of all runs by delay and step.

const kindOf = (run) => (run.diverged ? "unstable" : "stable");

function drawSwings(svg, run, undelayed) {
  const size = cleared(svg);
  const reach = 1.05 * Math.max(...[...run.path, ...undelayed.path].map(Math.abs));
  const last = data.runs[0][0].path.length - 1;
  const across = scale(0, last, MARGIN.left, size.width - MARGIN.right);
  const up = scale(-reach, reach, size.height - MARGIN.bottom, MARGIN.top);
  const updates = Array.from({ length: Math.floor(last / 10) + 1 }, (_, k) => [10 * k, across(10 * k)]);
  drawAxes(svg, size, "updates", updates, "x", ticks(reach).map((value) => [brief(value), up(value)]));
  const points = ({ path }) => path.map((x, k) => [across(k), up(x)]).join(" ");
  shape(svg, "polyline", { points: points(undelayed), class: "undelayed" });
  shape(svg, "polyline", { points: points(run), class: kindOf(run) });
}

function drawMap(svg, chosenDelay, chosenStep) {
  const size = cleared(svg);
  const { delays, steps, limits } = data;
  const across = scale(-0.5, delays.length - 0.5, MARGIN.left, size.width - MARGIN.right);
  const logs = scale(Math.log(steps[0]), Math.log(steps.at(-1)), size.height - MARGIN.bottom - 8, MARGIN.top);
  const up = (step) => logs(Math.log(step));
  const [width, height] = [across(1) - across(0), (up(steps[0]) - up(steps.at(-1))) / (steps.length - 1)];
  drawAxes(svg, size, "delay τ (updates)", delays.map((delay, d) => [delay, across(d)]), "step γ", steps.map((step) => [step, up(step)]));
  shape(svg, "polyline", { points: limits.map((limit, d) => [across(d), up(limit)]).join(" "), class: "boundary" });
  data.runs.forEach((column, d) =>
    column.forEach((run, s) => {
      const [cx, cy, look] = [across(d), up(steps[s]), `mark ${kindOf(run)}`];
      if (run.diverged) shape(svg, "path", { d: `M${cx - 4} ${cy - 4}l8 8m0 -8l-8 8`, class: look });
      else shape(svg, "circle", { cx, cy, r: 3.5, class: look });
      if (d === chosenDelay && s === chosenStep) shape(svg, "circle", { cx, cy, r: 10, class: "chosen" });
      const target = { x: cx - width / 2, y: cy - height / 2, width, height, class: "target" };
      shape(svg, "rect", target).onclick = () => {
        [byId("delay").value, byId("step").value] = [d, s];
        draw();
      };
    }),
  );
}

function draw() {
  const [d, s] = [Number(byId("delay").value), Number(byId("step").value)];
  const [run, delay, step] = [data.runs[d][s], data.delays[d], data.steps[s]];
  drawSwings(byId("swings"), run, data.runs[0][s]);
  drawMap(byId("map"), d, s);
  for (const [name, value] of Object.entries({ delay, step })) {
    byId(`${name}-value`).textContent = byId(name).ariaValueText = value;
  }
  const crosses = run.path.some((x) => x < 0);
  const verdict = run.diverged ? "diverges" : crosses ? "overshoots, but settles" : "settles without overshooting";
  const theory = `Theory allows any step below ${data.limits[d].toPrecision(3)} at this delay.`;
  byId("narration").textContent = `With a delay of ${delay}, a step of ${step} ${verdict}. ${theory}`;
  byId("narration").className = `narration ${kindOf(run)}`;
}

byId("explorer").oninput = draw;
new ResizeObserver(draw).observe(byId("map"));
draw();
