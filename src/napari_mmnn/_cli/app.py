"""The commands, put together."""

from collections.abc import Collection
from importlib import import_module
from typing import Annotated

import typer

from napari_mmnn._version import __version__

COMMANDS = {
    "demo": "Open napari with a worked sample.",
    "train": "Fit a model to points, gold standards or both.",
    "predict": "Segment and measure images.",
    "check": "Check a batch's areas or counts by eye, for 95 % intervals.",
    "evaluate": "Score labels against a gold standard.",
    "plot": "Draw the network, its neurons or its errors.",
    "download": "Fetch the weights of DINOv2, for the setting network=dinov2.",
}
"""Each is the function of that name in the module of that name."""


def make_app(wanted: Collection[str]) -> typer.Typer:
    """Only the `wanted` commands are imported, which takes a second. The rest are only listed."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    for name, summary in COMMANDS.items():
        command = _only_listed
        if name in wanted:
            command = getattr(import_module(f"napari_mmnn._cli.{name}"), name)
        app.command(name, short_help=summary)(command)
    return app


def _only_listed() -> None:
    raise AssertionError("A command can be run only if it is among the arguments.")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


def _root(
    _: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Segment microscopy images from a few clicks."""
