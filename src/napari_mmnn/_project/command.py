"""The command line that repeats the dock's result."""

import shlex
import subprocess
import sys
from pathlib import Path

from napari_mmnn._project.annotated_image import AnnotatedImage


def command_line(project_path: Path, shown: AnnotatedImage | None) -> str:
    """The project brings its model, corrections and regions. Empty if the image is no one file."""
    source = shown.sources[0] if shown and len(shown.sources) == 1 else None
    if source is None or source.channel is not None:
        return ""
    out = project_path.with_name(f"{project_path.stem}-results")
    words = ["mmnn", "predict", str(project_path), source.path, "-o", str(out)]
    words += ["--axes", source.axes] if source.axes else []
    words += [] if source.scene is None else ["--scene", str(source.scene)]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
