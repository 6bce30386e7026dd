"""The `mmnn` command."""

import io
import sys
import warnings
from typing import Any

from napari_mmnn._errors import MmnnError, MmnnWarning


def main(arguments: list[str] | None = None) -> None:
    from napari_mmnn._cli.app import make_app

    for stream in (sys.stdout, sys.stderr):
        # A log that cannot spell a file's name must not end the batch.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, MmnnWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *rest, **more)

    with warnings.catch_warnings(action="default", category=MmnnWarning):
        warnings.showwarning = show
        try:
            app = make_app(wanted=sys.argv[1:] if arguments is None else arguments)
            app(arguments, prog_name="mmnn")
        except MmnnError as error:
            print(f"Error: {error}", file=sys.stderr)
            raise SystemExit(1) from None
        except MemoryError:
            print("Error: Out of memory: use a smaller crop, or OME-Zarr files.", file=sys.stderr)
            raise SystemExit(1) from None
