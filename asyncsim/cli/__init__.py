"""The command line. Commands import what they need when they run, so that --help is quick."""

import atexit
import gc
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from asyncsim import __version__
from asyncsim.cli import listing, predicting, running, showing, studying
from asyncsim.cli.common import tolerate_any_encoding
from asyncsim.errors import InputError, RunError

COMMANDS: dict[str, Callable[..., None]] = {
    "demo": running.demo_command,
    "run": running.run_command,
    "list": listing.list_command,
    "sweep": running.sweep_command,
    "audit": studying.audit_command,
    "advise": studying.advise_command,
    "calibrate": predicting.calibrate_command,
    "validate": predicting.validate_command,
    "fit": studying.fit_command,
    "from-log": studying.from_log_command,
    "report": showing.report_command,
    "teach": showing.teach_command,
}


def _print_version(asked: bool) -> None:
    if asked:
        print(f"asyncsim {__version__}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def application() -> typer.Typer:
    app = typer.Typer(
        help="Simulate asynchronous optimisation, then run the same kernel on real cores.",
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    for name, command in COMMANDS.items():
        app.command(name)(command)
    return app


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 for a finished run, 2 for bad input and 1 for a failure."""
    tolerate_any_encoding()
    atexit.register(gc.freeze)  # or Python would take up to a second to tidy up after the compiler
    try:
        application()(arguments, prog_name="asyncsim")
    except (InputError, RunError, MemoryError) as error:
        message = (
            "out of memory; make the problem smaller" if isinstance(error, MemoryError) else error
        )
        print("error:", " ".join(str(message).splitlines()), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
