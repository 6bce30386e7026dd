"""The fields of an image, such as its well, as columns of a table."""

import re
from collections.abc import Sequence


def field_headings(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    """The fields' headings in a table. One that a result's column has too gets a suffix."""
    used = {heading.casefold() for heading in taken}
    headings = []
    for heading in names:
        while heading.casefold() in used:
            heading += " (metadata)"
        used.add(heading.casefold())
        headings.append(heading)
    return headings


def field_cell(text: str) -> str | float | None:
    """Fields stay text. A negative number does not, as its text would be guarded as a formula."""
    if re.fullmatch(r"-[0-9]{1,15}", text):
        return int(text)
    if re.fullmatch(r"-[0-9]*\.?[0-9]+([eE][-+]?[0-9]{1,2})?", text):
        return float(text)
    return text or None
