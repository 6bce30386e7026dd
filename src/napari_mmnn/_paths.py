"""Paths as users type them."""

import os
from pathlib import Path


def typed_path(text: str) -> Path:
    """With "~" expanded. A name such as "~a", on which pathlib raises, stays as it is."""
    return Path(os.path.expanduser(text))  # noqa: PTH111
