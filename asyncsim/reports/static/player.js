// The player's controls, and its views of the memory and the cores.

const FRAME_MILLISECONDS = 450;
const chosen = (name) => Number(document.querySelector(`input[name=${name}]:checked`).value);
const chosenRun = () => data.runs[chosen("machine")][chosen("step")];

let run = chosenRun();
let position = 0;
let clock = 0; // the time that a switch of machine keeps
let timer = null;

function memoryCell(cell, { frame, acting, x }) {
  const written = frame?.kind === "commit" && acting.block === cell;
  const read = frame?.kind === "read" || frame?.cell === cell;
  const touch = written ? "written" : read ? "read" : "";
  return box(touch ? `cell ${touch} core-${acting.core}` : "cell", `${CELLS[cell]} = ${fixed(x[cell])}`);
}

function coreCard({ core, doing, update, copy, whole, missed }, acting) {
  const lines = [
    `Core ${core} ${doing}${whole ? ` ${CELLS[update.block]}` : ""}`,
    update ? `${whole && update.phantom ? "◆" : "copy"} ${point(copy)}` : "no copy",
    update ? `staleness ${missed}` : "\u00a0",
  ];
  const state = acting?.core === core ? "active" : doing;
  return box(`core core-${core} ${state}`, ...lines.map((line) => box("", line)));
}

const nextPhantom = () => run.frames.findIndex((frame, k) => k >= position && endsPhantom(run, frame)) + 1;

function draw() {
  const moment = momentOf(run, position);
  drawContour(byId("contour"), run, moment);
  drawLanes(byId("lanes"), run, moment);
  byId("memory").replaceChildren(...CELLS.map((_, cell) => memoryCell(cell, moment)));
  byId("cores").replaceChildren(...moment.cores.map((core) => coreCard(core, moment.acting)));
  byId("version").textContent = `version ${moment.version}`;
  byId("narration").textContent = narrate(run, moment);
  byId("narration").className = moment.acting ? `narration core-${moment.acting.core}` : "narration";
  const height = Number(objective(moment.x).toPrecision(3));
  byId("tally").textContent = `${counted(moment.version, "commit")} in ${moment.time.toFixed(1)} µs, objective ${height}`;
  Object.assign(byId("position"), { max: run.frames.length, value: position });
  byId("restart").disabled = byId("back").disabled = position === 0;
  byId("next").disabled = position === run.frames.length;
  byId("phantom").disabled = !nextPhantom();
}

function moveTo(wanted) {
  position = Math.min(Math.max(wanted, 0), run.frames.length);
  clock = position === run.frames.length ? data.duration : (run.frames[position - 1]?.time ?? 0);
  if (position === run.frames.length) pause();
  draw();
}

function pause() {
  clearInterval(timer);
  timer = null;
  byId("play").textContent = "Play";
}

function play() {
  if (position === run.frames.length) moveTo(0);
  timer = setInterval(() => moveTo(position + 1), FRAME_MILLISECONDS);
  byId("play").textContent = "Pause";
}

function jump(wanted) {
  pause();
  moveTo(wanted);
}

const framesUntil = (time) => run.frames.filter((frame) => frame.time <= time).length;

byId("restart").onclick = () => jump(0);
byId("back").onclick = () => jump(position - 1);
byId("next").onclick = () => jump(position + 1);
byId("play").onclick = () => (timer ? pause() : play());
byId("phantom").onclick = () => jump(nextPhantom());
byId("phantom").hidden = !data.runs.flat().some(({ updates }) => updates.some(({ phantom }) => phantom));
byId("position").oninput = (event) => jump(Number(event.target.value));
byId("lanes").onclick = (event) => jump(framesUntil(timeUnder(byId("lanes"), event)));
document.querySelector(".switches").onchange = (event) => {
  run = chosenRun();
  // Another step has the same schedule, and another machine only the same clock.
  if (event.target.name === "machine" && clock) position = framesUntil(clock);
  position = Math.min(position, run.frames.length);
  if (event.target.matches(":not(:focus-visible)")) event.target.blur(); // frees the arrow keys
  draw();
};
document.onkeydown = (event) => {
  const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (move && !event.altKey && !event.metaKey && !event.target.matches("input")) jump(position + move);
};
new ResizeObserver(draw).observe(byId("contour"));
draw();
