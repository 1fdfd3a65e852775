// What a run looks like after some of its frames, and that moment in words.

const CELLS = ["x₁", "x₂"];
const point = (x) => `(${x.map((value) => (value === null ? "?" : fixed(value))).join(",\u00a0")})`;
const gradient = (x, cell) => data.hessian[cell].reduce((sum, entry, k) => sum + entry * x[k], 0);
const objective = (x) => x.reduce((sum, value, cell) => sum + (value * gradient(x, cell)) / 2, 0);

function momentOf(run, position) {
  const past = run.frames.slice(0, position);
  const frame = past.at(-1);
  const time = frame?.time ?? 0;
  const version = past.filter(({ kind }) => kind === "commit").length;
  const acting = frame && run.updates[frame.update];
  const sweeps = run.frames.some(({ kind }) => kind === "copy");

  const cores = Array.from({ length: run.cores }, (_, core) => {
    const index = run.updates.findIndex(
      (update) => update.core === core && (update === acting || (update.version ?? Infinity) > version),
    );
    const update = run.updates[index];
    if (!update || update.start > time) return { core, doing: frame ? "waiting" : "ready" };
    const own = past.filter((earlier) => earlier.update === index);
    const has = (cell) => own.some((earlier) => earlier.kind === "read" || earlier.cell === cell);
    const copy = update.view.map((value, cell) => (has(cell) ? value : null));
    const whole = !copy.includes(null);
    if (!whole && !(sweeps && frame)) return { core, doing: "ready" };
    const commits = update === acting && frame.kind === "commit";
    const doing = commits ? "commits" : whole ? "computing" : "reading";
    return { core, doing, update, copy, whole, missed: commits ? update.staleness : version - update.since };
  });
  return { frame, time, version, acting, cores, x: run.path[version] };
}

const endsPhantom = (run, frame) => frame.cell === CELLS.length - 1 && run.updates[frame.update].phantom;

function narrate(run, { frame, acting, version, x }) {
  if (!frame) return `x starts at ${point(x)}. Press Next, or use the arrow keys, to follow the run one event at a time.`;
  const [core, cell] = [`Core ${acting.core}`, CELLS[acting.block]];
  if (frame.kind === "read") return `${core} copies x = ${point(acting.view)}, and starts on the gradient for ${cell}.`;
  if (frame.kind === "copy") {
    const copies = `${core} copies ${CELLS[frame.cell]} = ${fixed(acting.view[frame.cell])}`;
    if (frame.cell < CELLS.length - 1) return `${copies}. It has yet to reach ${CELLS[frame.cell + 1]}.`;
    const verdict = acting.phantom ? "A phantom: the memory never held this pair!" : "The memory did hold this pair.";
    return `${copies}, and now has ${point(acting.view)}. ${verdict}`;
  }
  const before = run.path[version - 1];
  const moves = `${core} moves ${cell} from ${fixed(before[acting.block])} to ${fixed(x[acting.block])}.`;
  if (!acting.staleness) return `${moves} Nobody has written since it read, so its gradient was fresh.`;
  const [used, fresh] = [acting.view, before].map((at) => fixed(gradient(at, acting.block)));
  const slopes = used === fresh ? `The gradient is still ${used}.` : `It used the gradient ${used}, which by now is ${fresh}.`;
  const uphill = objective(x) > objective(before) ? " The step went uphill." : "";
  return `${moves} Its read is ${counted(acting.staleness, "commit")} old. ${slopes}${uphill}`;
}
