"""The colours in which an image's channels are shown, where its file gives none."""

import re
from collections.abc import Sequence
from itertools import cycle

# Dyes, fluorescent proteins and laser lines, by the colour that users expect of them. Far red
# is shown as magenta, and transmitted light as grey. The first pattern that matches counts.
_USUAL_COLOURS = {
    "gray": r"bright ?field|phase|transmi|(?<![a-z])(bf|dic|t-?pmt)(?![a-z])",
    "magenta": r"cy ?5|cy ?7|far.?red|draq|to.?pro|irfp|magenta|(?<!\d)(63[3-9]|64\d|680)(?!\d)",
    "blue": r"dapi|hoechst|bfp|blue|(?<!\d)(350|405)(?!\d)",
    "cyan": r"cfp|turquoise|cerulean|cyan",
    "yellow": r"yfp|venus|citrine|yellow",
    "green": r"gfp|fitc|gcamp|calcein|cy ?2|green|(?<!\d)488(?!\d)",
    "red": r"rfp|cherry|tomato|scarlet|tritc|rhodamin|cy ?3|(tx|ds|texas|(?<![a-z]))red(?![a-z])"
    r"|(?<!\d)(546|555|561|568|594)(?!\d)",
}
# Green and magenta come first, because colour-blind users can tell them apart.
_OTHER_COLOURS = ("green", "magenta", "blue", "yellow", "cyan", "red")


def channel_colours(names: Sequence[str], count: int) -> list[str]:
    """A napari colormap for each of `count` channels. `names` may be empty.

    A channel that is named after a dye gets that dye's colour, unless an earlier one has it.
    """
    chosen: dict[int, str] = {}
    for channel, name in enumerate(names):
        colour = _usual_colour(name)
        if colour and colour not in chosen.values():
            chosen[channel] = colour
    unused = [colour for colour in _OTHER_COLOURS if colour not in chosen.values()]
    others = cycle(unused or _OTHER_COLOURS)
    return [chosen.get(channel) or next(others) for channel in range(count)]


def _usual_colour(name: str) -> str | None:
    for colour, pattern in _USUAL_COLOURS.items():
        if re.search(pattern, name.lower()):
            return colour
    return None
