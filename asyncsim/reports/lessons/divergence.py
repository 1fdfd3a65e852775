"""When delay makes a step diverge, with an animation for slides."""

import io
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from asyncsim.engines.runner import run
from asyncsim.foundations.arrays import Floats
from asyncsim.reports import pages
from asyncsim.reports.lessons.replay import watch
from asyncsim.reports.plots import style
from asyncsim.scenario import load

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


SCENARIO, SCRIPTS = "teach-divergence", ("axes.js", "explorer.js")
DELAYS = tuple(range(9))
STEPS = (0.1, 0.13, 0.16, 0.2, 0.25, 0.32, 0.4, 0.5, 0.65, 0.8, 1.05, 1.3, 1.7, 2.1)
LONG = 20_000  # updates, after which a run that has not blown up counts as stable
ANIMATED = (0, 2, 4)  # delays
REACH = 3.6  # of the animation's axes


def _limit(delay: float) -> float:
    """The step times the curvature at which a constant delay turns unstable."""
    return 2 * math.sin(math.pi / (4 * delay + 2))


def contents() -> dict[str, Any]:
    scenario = load(SCENARIO).table()
    runs = [[_point(delay, step) for step in STEPS] for delay in DELAYS]
    agreeing = sum(
        point["diverged"] == (step > _limit(delay))
        for delay, row in zip(DELAYS, runs, strict=True)
        for step, point in zip(STEPS, row, strict=True)
    )
    explorer = {
        "delays": DELAYS,
        "steps": STEPS,
        "limits": [_limit(delay) for delay in DELAYS],
        "first": [scenario["delays"]["value"], STEPS.index(scenario["solver"]["step"])],
        "runs": runs,
    }
    return {"explorer": explorer, "agreeing": agreeing, "updates": LONG}


def _point(delay: int, step: float) -> dict[str, Any]:
    changes = {"delays.value": delay, "solver.step": step}
    long = run(SCENARIO, set=changes | {"stop.updates": LONG, "record.trace": 0})
    path = [float(f"{x:.4g}") for x in _path(changes)]
    return {"path": path, "diverged": long.status == "diverged"}


def _path(changes: dict[str, Any]) -> Floats:
    return watch(load(SCENARIO, changes))[1][:, 0]


def animation() -> bytes:
    step = load(SCENARIO).table()["solver"]["step"]
    tracks = [
        _Track(f"delay {d}: stable below {_limit(d):.2g}", d, _path({"delays.value": d}))
        for d in ANIMATED
    ]
    return _animate(f"The same step, {step}, with an older and older gradient", tracks)


class _Track(NamedTuple):
    title: str
    delay: int
    path: Floats


def _animate(title: str, tracks: list[_Track]) -> bytes:
    """A 16:9 GIF, with a column for each track."""
    import matplotlib
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    frames = []
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams["font.size"] = 14
        figure = Figure((12.8, 7.2), dpi=100, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        figure.suptitle(title, size=22)
        figure.get_layout_engine().set(w_pad=0.15, h_pad=0.1)  # type: ignore[union-attr, call-arg]
        grid = figure.subplots(2, len(tracks), sharey="row")
        panels = [_Panel(grid[0, k], grid[1, k], track, k) for k, track in enumerate(tracks)]
        canvas.draw()
        background = canvas.copy_from_bbox(figure.bbox)  # text is slow to draw, so do it once
        for update in range(min(len(track.path) for track in tracks)):
            canvas.restore_region(background)
            for artist in (artist for panel in panels for artist in panel.at(update)):
                figure.draw_artist(artist)
            frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    palette = frames[-1].quantize(128)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    # Quantising turns white into the nearest pale grey, which would show as a box on a slide.
    colours = [255 if level > 248 else level for level in first.getpalette() or []]
    for frame in (first, *rest):
        frame.putpalette(colours)
    gif = io.BytesIO()
    pauses = [1000, *[250] * (len(rest) - 1), 2500]  # milliseconds
    options = {"duration": pauses, "loop": 0, "comment": pages.SIGNATURE, "optimize": False}
    first.save(gif, "GIF", save_all=True, append_images=rest, **options)
    return gif.getvalue()


class _Panel:
    """The iterate in its bowl, above its history."""

    def __init__(self, bowl: "Axes", history: "Axes", track: _Track, index: int) -> None:
        self._delay, self._path = track.delay, track.path
        x = np.linspace(-REACH, REACH, 200)
        style.tidy(bowl).plot(x, x**2 / 2, color=style.GREY)
        bowl.set(title=track.title, xlabel="x")
        style.tidy(history).set(xlim=(0, len(track.path)), ylim=(-REACH, REACH), xlabel="updates")
        bowl.set(xlim=(-REACH, REACH), ylim=(-0.6, REACH**2 / 2))
        look: dict[str, Any] = {"color": (style.BLUE, style.GREEN, style.RED)[index]}
        look |= {"animated": True}
        (self._read,) = bowl.plot([], [], "o", ms=20, mfc="none", mew=2, label="x as read", **look)
        (self._ball,) = bowl.plot([], [], "o", ms=13, label="x now", **look)
        (self._trail,) = history.plot([], [], linewidth=2.5, **look)
        if not index:
            bowl.set_ylabel("objective")
            history.set_ylabel("x")
            legend = bowl.legend(loc="upper center", frameon=False, labelspacing=1)
            for handle in legend.get_lines():
                handle.set_animated(False)

    def at(self, update: int) -> "list[Artist]":
        now, read = self._path[update], self._path[max(update - self._delay, 0)]
        self._ball.set_data([now], [now**2 / 2])
        self._read.set_data([read], [read**2 / 2])
        self._trail.set_data(np.arange(update + 1), self._path[: update + 1])
        return [self._trail, self._read, self._ball]
