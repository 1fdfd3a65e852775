"""HTML pages that hold all that they need: styles, scripts, pictures and data."""

import io
import math
import warnings
from base64 import b64encode
from collections.abc import Callable, Sequence
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any

from asyncsim.errors import InputError
from asyncsim.foundations import storage
from asyncsim.reports.plots import style
from asyncsim.studies.audit.limits import in_words

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.axes import Axes

SIGNATURE = "Made by asyncsim"
_HERE = Path(__file__).parent


def render(template: str, assets: Sequence[str] = (), **context: Any) -> str:
    """Fill a template, escaping every value. `assets` are files of static/ to embed, in order."""

    def joined(suffix: str) -> str:
        files = (_HERE / "static" / name for name in assets if name.endswith(suffix))
        return "\n".join(file.read_text("utf-8") for file in files)

    script = joined(".js")
    digest = b64encode(sha256(script.encode()).digest()).decode()
    embedded = {"styles": joined(".css"), "script": script, "digest": digest}
    return _environment().get_template(template).render(context | embedded, signature=SIGNATURE)


@cache
def _environment() -> "Environment":
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    environment = Environment(
        loader=FileSystemLoader(_HERE / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"shown": shown, "percent": _percent, "in_words": in_words}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def shown(value: Any, digits: int = 4) -> str:
    """A value as a table's cell."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        whole = (value.is_integer() or abs(value) >= 10**digits) and abs(value) < 1e9
        return f"{value:,.0f}" if whole else f"{value:.{digits}g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _percent(share: float | None) -> str:
    if share is None:
        return "–"
    return f"{100 * share:.{3 if share >= 0.1 else 2}g}%"


def picture(draw: Callable[["Axes"], object], size: tuple[float, float] = style.SIZE) -> str:
    """What `draw` puts on new axes, as an image's address. It bypasses pyplot and its windows."""
    import matplotlib
    from matplotlib.backends.backend_svg import FigureCanvasSVG

    image = io.BytesIO()
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text
        matplotlib.rcdefaults()  # a notebook's dark theme or TeX would spoil the page
        matplotlib.rcParams["svg.hashsalt"] = SIGNATURE  # so that equal results give equal files
        matplotlib.rcParams["svg.fonttype"] = "none"
        figure, (ax,) = style.detached(size)
        draw(ax)
        style.plain_decades(ax)
        # Not savefig, which would draw everything twice.
        FigureCanvasSVG(figure).print_svg(image, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{b64encode(image.getvalue()).decode()}"


def refuse_foreign(path: Path, overwrite: bool) -> None:
    """What this package made can be made again, so it is replaced. Nothing else is, unasked."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    if obstacle := next((parent for parent in path.parents if parent.is_file()), None):
        raise InputError(f"{obstacle} is a file, so it cannot hold {path.name}; name a folder")
    try:
        with path.open("rb") as file:
            ours = SIGNATURE.encode() in file.read(1024)
    except OSError:
        ours = False
    storage.refuse_existing(path, overwrite or ours)
