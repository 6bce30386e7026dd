"""What to tell a user who lacks an optional package."""

import re
import sys
from importlib import metadata

DISTRIBUTION = "napari-mmnn"


def missing_extra(task: str, extra: str) -> str:
    """A message with the command that installs the packages of one of this project's extras.

    The command names the packages themselves: this project is not on PyPI, so pip could not find
    `napari-mmnn[extra]`.
    """
    if requirements := _requirements(extra):
        return f"{task} needs more packages. To install them, run: {install_command(requirements)}"
    # The code runs from a folder, without having been installed.
    command = install_command([f".[{extra}]"])
    return f"{task} needs more packages. In the folder of {DISTRIBUTION}, run: {command}"


def install_command(requirements: list[str]) -> str:
    """It names the running Python, which may not be the one on the PATH."""
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return f"{python} -m pip install " + " ".join(f'"{package}"' for package in requirements)


def _requirements(extra: str) -> list[str]:
    try:
        declared = metadata.requires(DISTRIBUTION) or []
    except metadata.PackageNotFoundError:
        return []
    marker = re.compile(rf"""extra\s*==\s*['"]{re.escape(extra)}['"]""")
    return [line.partition(";")[0].strip() for line in declared if marker.search(line)]
