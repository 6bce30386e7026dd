"""The command line that repeats the dock's result."""

import shlex
import subprocess
import sys
from pathlib import Path

from napari_mmnn._project.project import Sheet


def command_line(project_path: Path, sheet: Sheet | None, retrain: bool) -> str:
    """Without `retrain` it uses the project's own model, such as one that was stopped early."""
    model = project_path.with_name(project_path.name + ".json") if retrain else project_path
    commands = [["mmnn", "train", str(project_path), "-o", str(model)]] if retrain else []
    source = sheet.sources[0] if sheet and len(sheet.sources) == 1 else None
    if sheet and source and source.channel is None:
        split = source.axes and sheet.image.axes == "C" + source.axes.replace("C", "")
        axes = source.axes if split and source.axes else sheet.image.axes
        scene = [] if source.scene is None else ["--scene", str(source.scene)]
        out = project_path.with_name(f"{project_path.stem}-results")
        commands.append(
            ["mmnn", "predict", str(model), source.path, "--axes", axes, *scene, "-o", str(out)]
        )
    quote = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return " && ".join(map(quote, commands))
