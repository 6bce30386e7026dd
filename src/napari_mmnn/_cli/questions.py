"""How `mmnn check` asks about pixels: in a window, or in the terminal beside a picture."""

import string
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from napari_mmnn._atomic import atomic_path
from napari_mmnn._batch.spot_check import surroundings
from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._checks.pixels.checker import SpotChecker
from napari_mmnn._errors import MmnnError
from napari_mmnn._io.marks import SOFTWARE

if TYPE_CHECKING:
    from matplotlib.backend_bases import Event, KeyEvent
    from matplotlib.figure import Figure

_CLASS_KEYS = string.digits + "".join(sorted(set(string.ascii_letters) - set("qu")))
_NEAR = 24  # pixels on each side of the marked one
_FAR = 256
PICTURE_MARK = f"{SOFTWARE} check"  # which also keeps the picture out of a batch


class Asking(Protocol):
    """Questions of either kind."""

    stopped: bool

    @property
    def waiting(self) -> bool: ...


@dataclass
class Questions:
    """The checker's, until it has `count` answers or the user has had enough."""

    folder: Folder
    checker: SpotChecker
    count: int
    stopped: bool = False

    @property
    def waiting(self) -> bool:
        enough = self.stopped or len(self.checker.record.answers) >= self.count
        return not enough and self.checker.question is not None

    @property
    def keys(self) -> dict[str, int]:
        """A class's key is its id, if all are digits."""
        ids = list(self.checker.names)
        return dict(zip(map(str, ids) if max(ids) < 10 else _CLASS_KEYS, ids, strict=False))

    @property
    def legend(self) -> str:
        classes = (f"{key}: {self.checker.names[k]}" for key, k in self.keys.items())
        return "    ".join([*classes, "?: can't tell", "u: undo", "q: stop"])

    def shown(self) -> tuple[str, np.ndarray]:
        """A heading, and the pixel from near and from far."""
        question = self.checker.question
        record = self.checker.record
        assert question is not None
        views = [surroundings(self.folder, question, half) for half in (_NEAR, _FAR)]
        side = max(map(len, views)) + 8
        framed = []
        for view in views:
            edge = (side - len(view)) // 2
            framed.append(np.pad(view, ((edge, edge), (edge, edge), (0, 0))))
        title = record.images[question.image].title
        heading = f"{len(record.answers) + 1} of {self.count}: {title} at {question.point}"
        return heading, np.hstack(framed)

    def press(self, key: str | None) -> bool:
        """Whether the key meant anything."""
        if key == "q":
            self.stopped = True
        elif key == "u":
            self.checker.take_back()
        elif key == "?" or key in self.keys:
            self.checker.answer(self.keys.get(key or ""))
        else:
            return False
        return True


def check_way_to_show(picture: Path | None) -> None:
    """Refuse now, before the images are read, if there is no way to show a question."""
    if picture is None:
        from matplotlib import pyplot
        from matplotlib.backends import backend_registry

        if not backend_registry.resolve_backend(pyplot.get_backend())[1]:
            raise MmnnError("No window can be opened here: give --picture question.png.")
    elif picture.suffix.lower() != ".png":
        raise MmnnError(f"The picture {picture} is to be a PNG: end its name in .png.")


def is_earlier_picture(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return PICTURE_MARK.encode() in file.read(128)


def in_terminal(picture: Path, questions: Questions) -> None:
    from PIL import Image as Pillow
    from PIL.PngImagePlugin import PngInfo

    mark = PngInfo()
    mark.add_text("Software", PICTURE_MARK)
    print(f"Keep {picture} open. What is the pixel between the lines?\n{questions.legend}")
    while questions.waiting:
        heading, pixels = questions.shown()
        with atomic_path(picture) as draft:
            Pillow.fromarray(pixels).save(draft, "PNG", compress_level=1, pnginfo=mark)
        try:
            while not questions.press(input(f"{heading} > ").strip()):
                print(questions.legend)
        except EOFError:
            print()
            return


def in_window(questions: Questions) -> None:
    from matplotlib import pyplot, rc_context

    with rc_context({"toolbar": "None"}):
        figure = pyplot.figure("What is the pixel between the lines?", (10, 5.6))
    axes = figure.add_axes((0, 0.1, 1, 0.82))
    figure.supxlabel(questions.legend, parse_math=False, wrap=True)

    def draw() -> None:
        heading, pixels = questions.shown()
        figure.suptitle(heading, parse_math=False)
        axes.clear()
        axes.set_axis_off()
        axes.imshow(pixels)

    def pressed(event: "KeyEvent") -> None:
        questions.press(event.key)

    run_window(figure, questions, {"key_press_event": pressed}, draw)


def run_window(
    figure: "Figure",
    questions: Asking,
    handlers: Mapping[str, Callable[..., None]],
    draw: Callable[[], None],
) -> None:
    """Show the figure while there are questions. `handlers` are by matplotlib's names of events."""
    from matplotlib import pyplot

    errors: list[MmnnError] = []

    def handle(handler: Callable[..., None], event: "Event") -> None:
        try:
            if questions.waiting:
                handler(event)
            if questions.waiting:
                draw()
                figure.canvas.draw()
        except MmnnError as error:  # raised here, it would leave the last picture for the next
            errors.append(error)
            questions.stopped = True
        if not questions.waiting:
            pyplot.close(figure)

    assert figure.canvas.manager is not None
    figure.canvas.mpl_disconnect(figure.canvas.manager.key_press_handler_id or 0)
    for name, handler in handlers.items():
        figure.canvas.mpl_connect(name, partial(handle, handler))  # type: ignore[call-overload]
    draw()
    pyplot.show()
    if errors:
        raise errors[0]
