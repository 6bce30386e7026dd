"""What to tell a user who lacks an optional package."""

import re
import sys
from importlib import metadata

DISTRIBUTION = "napari-mmnn"


def missing_extra(task: str, extra: str) -> str:
    """A message with the command that installs the packages of one of this project's extras.

    The command names the packages themselves: this project is not on PyPI, so pip could not find
    `napari-mmnn[extra]`. It also names the running Python, which may not be the one on the PATH.
    """
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    packages = " ".join(f'"{requirement}"' for requirement in _requirements(extra))
    if not packages:  # the code runs from a folder, without having been installed
        command = f'{python} -m pip install ".[{extra}]"'
        return f"{task} needs more packages. In the folder of {DISTRIBUTION}, run: {command}"
    return f"{task} needs more packages. To install them, run: {python} -m pip install {packages}"


def _requirements(extra: str) -> list[str]:
    try:
        declared = metadata.requires(DISTRIBUTION) or []
    except metadata.PackageNotFoundError:
        return []
    marker = re.compile(rf"""extra\s*==\s*['"]{re.escape(extra)}['"]""")
    return [line.partition(";")[0].strip() for line in declared if marker.search(line)]
