"""The `ybus` command."""

import importlib
import io
import pkgutil
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from ybus import commands
from ybus.refusal import Refusal
from ybus.textfiles.decoding import printable


def _print_version(asked: bool) -> None:
    if asked:
        print("ybus", version("ybus"))
        raise typer.Exit


def _program(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    pass


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Learn a power grid's admittance matrix, topology and line changes from phasors.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        # Rich would read the brackets of a help text as markup.
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    app.callback()(_program)
    for module in pkgutil.iter_modules(commands.__path__):
        command = importlib.import_module(f"{commands.__name__}.{module.name}").command
        # The list of commands would cut a summary short, unless it is given as one.
        app.command(module.name, short_help=command.__doc__.partition("\n\n")[0])(command)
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
