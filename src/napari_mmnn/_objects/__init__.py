"""From pixels' classes to counted, corrected and measured objects, in an image of any size.

Tiles are cut into pieces (`blocks`), pieces are joined into objects (`partition`), edits by hand
change single objects (`editing`), and filters choose those that count (`found`, `counted`).
"""

from napari_mmnn._objects.settings import WITHOUT_SPECKS, ObjectSettings

__all__ = ["WITHOUT_SPECKS", "ObjectSettings"]
