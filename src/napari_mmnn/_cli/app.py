"""The commands, put together."""

from importlib.metadata import version
from typing import Annotated

import typer

from napari_mmnn._cli.check import check
from napari_mmnn._cli.demo import demo
from napari_mmnn._cli.evaluate import evaluate
from napari_mmnn._cli.plot import plot
from napari_mmnn._cli.predict import predict
from napari_mmnn._cli.train import train

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, train, predict, check, evaluate, plot):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(version("napari-mmnn"))
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Segment microscopy images from a few clicks."""
