// Small helpers for the lessons. A page's scripts are joined into one module, this one first.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

function shape(parent, tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

function box(className, ...children) {
  const node = Object.assign(document.createElement("div"), { className });
  node.append(...children);
  return node;
}

/** Empty a drawing and give its size. Drawing in pixels keeps text legible at any width. */
function cleared(svg) {
  svg.replaceChildren();
  return svg.getBoundingClientRect();
}

const scale = (low, high, from, to) => (value) => from + ((value - low) * (to - from)) / (high - low);

/** Round values within ±reach, two or three on each side of zero. */
function ticks(reach) {
  const power = 10 ** Math.floor(Math.log10(reach / 2));
  const gap = power * [5, 2, 1].find((multiple) => multiple * power <= reach / 2);
  const count = Math.floor(reach / gap);
  return Array.from({ length: 2 * count + 1 }, (_, k) => Number(((k - count) * gap).toPrecision(6)));
}

const minus = (text) => String(text).replace("-", "−");
const brief = (value) => minus(Math.abs(value) >= 1e4 ? value.toExponential(0).replace("+", "") : value);
const fixed = (value) => (Math.abs(value) >= 100 ? brief(Math.round(value)) : minus(value.toFixed(2).replace("-0.00", "0.00")));
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
