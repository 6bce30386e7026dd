"""The command line that repeats the dock's result."""

import shlex
import subprocess
import sys
from pathlib import Path

from napari_mmnn._project.annotated_image import AnnotatedImage
from napari_mmnn._project.project import Project


def command_line(project: Project, project_path: Path, shown: AnnotatedImage | None) -> str:
    """The command for the image on show; "" if that image is not one whole file.

    The project brings its model, corrections, regions and another tool's objects.
    """
    if shown is None or len(shown.sources) != 1 or shown.sources[0].channel is not None:
        return ""
    source = shown.sources[0]
    results = project_path.with_name(f"{project_path.stem}-results")
    words = ["mmnn", "predict", str(project_path), source.path, "-o", str(results)]
    options = {
        "--names": source.names,
        "--axes": source.axes,
        "--scene": source.scene,
        "--relative-to": project.reference_classes(project.model) if project.model else None,
    }
    for flag, value in options.items():
        if value is not None:
            words += [flag, str(value)]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
