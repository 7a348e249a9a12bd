"""The entry point: the list of commands, logging, and errors turned into exit statuses."""

import logging
import os
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated

import typer

from sdrqd.common.errors import SdrqdError
from sdrqd.common.text import printable

# Each name is a module here with a function `command`.
COMMANDS = {
    "Start here": ("demo", "init", "watch", "replay"),
    "Run a site": ("up", "fuse", "node", "keygen"),
    "Radios": ("doctor", "selftest", "emulate", "firmware"),
    "Plan and analyse": ("plan", "survey", "locate", "report", "study"),
}


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"sdrqd {version('sdrqd')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Say as early as possible that an emitter has come on, at a false-alarm rate that you choose."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for panel, names in COMMANDS.items():
        for name in names:
            if find_spec(f"sdrqd.cli.{name}"):
                app.command(name, rich_help_panel=panel)(import_module(f"sdrqd.cli.{name}").command)
    return app


class _LogToStderr(logging.Handler):
    """Looks up sys.stderr each time, because a live display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)


def main() -> None:
    # The matrices here are small: BLAS threads would only spin and take cores from the nodes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    log = logging.getLogger("sdrqd")
    log.addHandler(_LogToStderr())
    log.setLevel(logging.INFO)
    try:
        build_app()(prog_name="sdrqd")
    except SdrqdError as error:
        log.error("%s", error)
        sys.exit(error.exit_status)
    except OSError as error:
        log.error("%s", f"{error.filename}: {error.strerror}" if error.filename else error)
        sys.exit(1)
