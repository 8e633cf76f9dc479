"""The `ybus` command."""

import importlib
import io
import pkgutil
import sys

import typer

from ybus import commands
from ybus.refusal import Refusal
from ybus.textfiles.decoding import printable


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Learn a power grid's admittance matrix, topology and line changes from phasors.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    # Without a callback, Typer would treat a lone subcommand as the program itself.
    app.callback()(lambda: None)
    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name)(importlib.import_module(f"{commands.__name__}.{module.name}").command)
    return app


def main() -> None:
    # A bus's name may hold characters that the terminal's encoding lacks.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(prog_name="ybus")
    except Refusal as refusal:
        print("ybus:", "\n".join(printable(line) for line in str(refusal).split("\n")), file=sys.stderr)
        sys.exit(2)
