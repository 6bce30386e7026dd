"""How `mmnn check` asks about frames: in a window, or in the terminal beside a picture."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from napari_mmnn._atomic import atomic_path
from napari_mmnn._checks.frames.checker import CountChecker
from napari_mmnn._checks.frames.record import Mark
from napari_mmnn._cli.questions import PICTURE_MARK, run_window
from napari_mmnn._inspection.frame_picture import FrameReader
from napari_mmnn._inspection.marking import Marking

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.backend_bases import KeyEvent, MouseEvent
    from matplotlib.figure import Figure

_FIGURE_INCHES = (9, 9)
_PLACE = re.compile(r"(\d{1,12}(?:\.\d*)?),(\d{1,12}(?:\.\d*)?)")
_NEXT = "n"


class FrameQuestions:
    """The checker's frames, until it has reached its goal or the user has had enough."""

    def __init__(self, checker: CountChecker, reader: FrameReader) -> None:
        self.checker = checker
        self.marking = Marking(checker)
        self.stopped = False
        self._reader = reader
        self._open_frame()

    @property
    def waiting(self) -> bool:
        enough = self.stopped or self.checker.answered >= self.checker.record.goal
        return not enough and self.checker.question is not None

    @property
    def heading(self) -> str:
        record = self.checker.record
        frame = self.checker.question
        assert frame is not None
        return f"{self.checker.answered + 1} of {record.goal}: {record.images[frame.image].title}"

    @property
    def legend(self) -> str:
        marking = self.marking
        keys = [f"{_NEXT}: next frame", "?: can't tell", "u: undo", "q: stop", "+ -: brightness"]
        if len(marking.labels) > 1:
            keys += [f"{key}: {name}" for key, name in enumerate(marking.labels.values(), 1)]
        if len(marking.channel_names) > 1:
            keys.append("c: channel")
        if marking.is_stack:
            keys.append(", .: slice")
        return "    ".join(keys)

    def press(self, key: str | None) -> bool:
        """Whether the key meant anything."""
        answers = self.checker.record.answers
        if key == "q":
            self.stopped = True
        elif key == "u":
            self.checker.take_back()
            self._open_frame((answers and answers[-1].marks) or ())
        elif key in (_NEXT, " ", "enter", "?"):
            self.checker.mark(None if key == "?" else self.marking.marks)
            self._open_frame()
        elif action := self.marking.keys().get(key or ""):
            action()
        else:
            return False
        return True

    def draw(self, figure: "Figure", axes: "Axes") -> None:
        marking = self.marking
        marking.draw(axes)
        label = f" Marking: {marking.labels[marking.label]}." if len(marking.labels) > 1 else ""
        figure.suptitle(f"{self.heading}\n{marking.tally}{label}", parse_math=False, wrap=True)
        below = f"{marking.instructions}\n{self.legend}"
        figure.supxlabel(below, fontsize=10, parse_math=False, wrap=True)

    def _open_frame(self, marks: Sequence[Mark] = ()) -> None:
        if self.waiting and (frame := self.checker.question):
            self.marking.show(self._reader.read(frame), marks)


def in_terminal(picture: Path, questions: FrameQuestions) -> None:
    """A line holds places and keys, with spaces between them, such as ``12,40 31,55 n``."""
    from matplotlib.figure import Figure

    figure = Figure(_FIGURE_INCHES)
    axes = figure.add_axes((0.08, 0.14, 0.88, 0.77), xlabel="x", ylabel="y")
    print(f"Keep {picture} open. Type the middle of each object as x,y. Then type {_NEXT}.")
    print(questions.legend)
    while questions.waiting:
        questions.draw(figure, axes)
        with atomic_path(picture) as draft:
            figure.savefig(draft, format="png", metadata={"Software": PICTURE_MARK})
        try:
            words = input(f"{questions.heading} > ").split()
        except EOFError:
            print()
            return
        for word in words:
            if questions.waiting and not _obey(word, questions):
                print(f"{word!r} is no place in the picture and no key: the line ends before it.")
                break


def in_window(questions: FrameQuestions) -> None:
    from matplotlib import pyplot, rc_context

    with rc_context({"toolbar": "None"}):
        figure = pyplot.figure("Count check", _FIGURE_INCHES)
    axes = figure.add_axes((0.02, 0.11, 0.96, 0.8))
    axes.set_axis_off()
    marking = questions.marking

    def pressed(event: "KeyEvent") -> None:
        questions.press(event.key)

    def clicked(event: "MouseEvent") -> None:
        if event.xdata is not None and event.ydata is not None:
            marking.click(event.ydata, event.xdata)

    def scrolled(event: "MouseEvent") -> None:
        marking.go_to_slice(marking.z + (1 if event.step > 0 else -1))

    handlers: dict[str, Callable[..., None]] = {
        "key_press_event": pressed,
        "button_press_event": clicked,
        "scroll_event": scrolled,
    }
    run_window(figure, questions, handlers, lambda: questions.draw(figure, axes))


def _obey(word: str, questions: FrameQuestions) -> bool:
    if place := _PLACE.fullmatch(word):
        return questions.marking.click(float(place[2]), float(place[1]))
    return questions.press(word)
