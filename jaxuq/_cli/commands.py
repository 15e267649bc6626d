"""The `jaxuq` command. Each command imports what it needs, so `--help` is quick."""

import gc
from typing import Annotated

import typer
from typer import Option

from .. import __version__
from .convergence import convergence
from .init import init
from .solving import bounds, run
from .tables import assess, design, suggest

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done; 1 too many runs failed; 2 a mistake in the input; 3 an "
    "answer without some runs; 4 a check is not met; 130 interrupted.",
)

for command in (init, run, design, assess, suggest, convergence, bounds):
    app.command()(command)


def main() -> None:
    """Run the command line."""
    try:
        app(prog_name="jaxuq")
    finally:
        gc.freeze()  # Collecting JAX's objects would only delay the exit.


def _version(asked: bool) -> None:
    if asked:
        print(f"jaxuq {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        Option("--version", callback=_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Failure probabilities of mesh-based simulations, with the mesh error included."""
