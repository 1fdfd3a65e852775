// The iterate's path and the cores' copies, on contours of the objective.

function drawContour(svg, run, { frame, acting, version, cores, x }) {
  const { width, height } = cleared(svg);
  const path = run.path.slice(0, version + 1);
  // The view only ever widens, and only when x is about to leave it.
  const reach = (cell, least) => Math.max(least, ...path.map((at) => 1.3 * Math.abs(at[cell])));
  const unit = Math.min(width / reach(0, 5.2), height / reach(1, 3.5)) / 2;
  const place = (at) => [width / 2 + unit * at[0], height / 2 - unit * at[1]];
  const segment = (from, to, className) => {
    const [[x1, y1], [x2, y2]] = [place(from), place(to)];
    shape(svg, "line", { x1, y1, x2, y2, class: className });
  };

  const levels = shape(svg, "g", { transform: `translate(${place([0, 0])}) rotate(${-data.valley})` });
  for (let level = 9; level > 0; level--) {
    const [rx, ry] = data.curvatures.map((curvature) => (level * width) / 18 / Math.sqrt(curvature));
    shape(levels, "ellipse", { rx, ry, class: "level" });
  }
  for (const value of ticks((width / 2 - 45) / unit)) {
    shape(svg, "text", { x: place([value, 0])[0], y: height - 10 }, brief(value));
  }
  for (const value of ticks((height / 2 - 28) / unit)) {
    shape(svg, "text", { x: 6, y: place([0, value])[1], class: "start" }, brief(value));
  }
  shape(svg, "text", { x: width - 14, y: height - 11, class: "name" }, CELLS[0]);
  shape(svg, "text", { x: 14, y: 12, class: "name" }, CELLS[1]);
  shape(svg, "text", { x: width / 2, y: height / 2, class: "minimum" }, "+");

  shape(svg, "polyline", { points: path.map(place).join(" "), class: "path" });
  if (frame?.kind === "commit") segment(path.at(-2), x, `move core-${acting.core}`);
  for (const [cx, cy] of path.map(place)) shape(svg, "circle", { cx, cy, r: 2.3, class: "corner" });

  for (const { core, copy, update } of cores.filter(({ whole }) => whole)) {
    const [cx, cy] = place(copy);
    const r = 8 + 2.5 * core; // so that equal copies do not hide each other
    segment(copy, x, `tether core-${core}`);
    if (update.phantom) {
      const points = [[cx - 12, cy], [cx, cy - 12], [cx + 12, cy], [cx, cy + 12]].join(" ");
      shape(svg, "polygon", { points, class: `copy phantom core-${core}` });
    } else {
      shape(svg, "circle", { cx, cy, r, class: `copy core-${core}` });
    }
    const [right, down] = [core % 2 ? 1 : -1, core < 2 ? -1 : 1];
    shape(svg, "text", { x: cx + 16 * right, y: cy + 16 * down, class: "name" }, core);
  }
  const [cx, cy] = place(x);
  shape(svg, "circle", { cx, cy, r: 6, class: "iterate" });
}
