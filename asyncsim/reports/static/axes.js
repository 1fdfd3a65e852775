// The ticks, grid and names of a chart's two axes.

const MARGIN = { left: 56, right: 12, top: 12, bottom: 40 };

function drawAxes(svg, { width, height }, xName, xTicks, yName, yTicks) {
  const floor = height - MARGIN.bottom;
  for (const [label, x] of xTicks) shape(svg, "text", { x, y: floor + 12 }, label);
  for (const [label, y] of yTicks) {
    shape(svg, "line", { x1: MARGIN.left, x2: width - MARGIN.right, y1: y, y2: y, class: "grid" });
    shape(svg, "text", { x: MARGIN.left - 6, y, class: "end" }, label);
  }
  shape(svg, "text", { x: (MARGIN.left + width) / 2, y: height - 9 }, xName);
  shape(svg, "text", { transform: `translate(8 ${floor / 2}) rotate(-90)` }, yName);
}
