// A control named N shows the element with data-switch="N" whose data-value is the control's.
document.addEventListener("change", ({ target }) => {
  for (const view of document.querySelectorAll(`[data-switch="${target.name}"]`)) {
    view.hidden = view.dataset.value !== target.value;
  }
});

const UNITS = { ms: 1e-3, µs: 1e-6, ns: 1e-9 };
const words = new Intl.Collator("en", { numeric: true });

function amount(text) {
  const [number, unit] = text.replaceAll(",", "").replace("inf", "Infinity").split(" ");
  return Number(number) * (UNITS[unit] ?? 1);
}

/** Numbers by size, and then words. */
function compare(first, second) {
  const [a, b] = [amount(first), amount(second)];
  return isNaN(a) - isNaN(b) || a - b || words.compare(first, second);
}

const headings = document.querySelectorAll("#results th");
headings.forEach((heading, column) => {
  heading.onclick = () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of headings) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const body = document.querySelector("#results tbody");
    const text = (row) => row.cells[column].textContent.trim();
    body.append(...[...body.rows].sort((a, b) => sign * compare(text(a), text(b))));
  };
});
