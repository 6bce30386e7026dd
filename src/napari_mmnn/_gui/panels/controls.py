"""magicgui's controls, made fit for a narrow dock that shows users' text."""

import html
from collections.abc import Callable, Sequence
from typing import Any

from magicgui import widgets
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import QColor, QIcon, QPixmap
from qtpy.QtWidgets import QAbstractSlider, QAbstractSpinBox, QComboBox, QSizePolicy

Items = Sequence[tuple[str, Any]]


class Column(widgets.Container):
    """Its widgets, at any depth, are its attributes by name, for napari's console."""

    def __init__(self, *children: Any, layout: str = "vertical", **options: Any) -> None:
        super().__init__(widgets=children, labels=False, layout=layout, **options)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(4)

    def __getattr__(self, name: str) -> Any:
        for child in () if name.startswith("_") else self:
            found = (
                child
                if child.name == name
                else isinstance(child, Column) and getattr(child, name, None)
            )
            if found not in (None, False):
                return found
        raise AttributeError(name)

    def reset_choices(self, *_: Any) -> None:
        """The state says what the choices are, and not napari."""

    def wrap(self, native: Any) -> None:
        """For what magicgui lacks."""
        self.native.layout().addWidget(native)


def row(*children: Any) -> Column:
    """Text stands for a label."""
    labelled = (label(x, wrap=False) if isinstance(x, str) else x for x in children)
    return Column(*labelled, layout="horizontal")


def label(text: str = "", wrap: bool = True, name: str = "") -> widgets.Label:
    made = widgets.Label(value=text, name=name)
    made.native.setTextFormat(Qt.TextFormat.PlainText)
    made.native.setWordWrap(wrap)
    policy = QSizePolicy(
        QSizePolicy.Policy.Ignored if wrap else QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Minimum
    )
    policy.setHeightForWidth(wrap)
    made.native.setSizePolicy(policy)
    return made


class Fold(Column):
    def __init__(self, title: str, *children: Any) -> None:
        self.header, self.body = widgets.PushButton(), Column(*children)
        super().__init__(self.header, self.body)
        self.title = title
        self.header.native.setStyleSheet("text-align: left")
        self.header.native.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.header.clicked.connect(lambda: self.set_open(self.body.native.isHidden()))
        self.set_open(False)

    def set_open(self, is_open: bool) -> None:
        self.header.text, self.body.visible = f"{'▾' if is_open else '▸'} {self.title}", is_open


class Choice(widgets.ComboBox):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._items: object = None
        self.native.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.native.setMinimumContentsLength(4)
        self.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def reset_choices(self, *_: Any) -> None:
        """The state says what the choices are, and not napari."""

    def show_items(self, items: Items, current: Any) -> None:
        with self.changed.blocked():
            if list(items) != self._items:
                self._items, self.choices = list(items), ()
                texts = [text for text, _ in items]
                # magicgui would merge two items that read the same.
                self.choices = [(t + " " * texts[:k].count(t), v) for k, (t, v) in enumerate(items)]
            values = [value for _, value in items]
            self.native.setCurrentIndex(values.index(current) if current in values else -1)


class Ticks(Column):
    """A check box for each of a changing list of items."""

    def __init__(self, toggled: Callable[[Any, bool], object], name: str) -> None:
        super().__init__(name=name)
        self._toggled, self._items = toggled, list[tuple[str, Any]]()

    def show_items(self, items: Items, ticked: Sequence[Any]) -> None:
        if list(items) != self._items:
            self._items = list(items)
            self.clear()
            for text, value in items:
                self.append(box := widgets.CheckBox(text=text.replace("&", "&&")))
                box.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
                box.changed.connect(lambda on, value=value: self._toggled(value, on))
        for box, (_, value) in zip(self, items, strict=True):
            show_value(box, value in ticked)


class _WheelGuard(QObject):
    def eventFilter(self, target: Any, event: Any) -> bool:
        if event.type() != QEvent.Type.Wheel:
            return False
        event.ignore()  # so that the dock scrolls
        return True


def prepare(widget: Any, tip: str) -> None:
    native = widget.native
    native.setProperty("explanation", tip)
    require("", widget)
    if isinstance(native, QAbstractSpinBox):
        native.setKeyboardTracking(False)
    for part in (native, *native.findChildren(QAbstractSlider)):
        if isinstance(part, QAbstractSpinBox | QComboBox | QAbstractSlider):
            part.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
            guarded: Any = part
            guarded.installEventFilter(_WheelGuard(guarded))


def require(reason: str, *controls: Any) -> None:
    """Disable the controls and have them say `reason`; with no reason, enable them."""
    for control in controls:
        tip = reason or control.native.property("explanation")
        # As rich text it wraps.
        control.enabled, control.tooltip = not reason, tip and f"<p>{html.escape(tip)}</p>"


def show_value(widget: Any, value: Any) -> None:
    if widget.value != value:
        with widget.changed.blocked():
            widget.value = value


def swatch(colour: str) -> QIcon:
    pixmap = QPixmap(12, 12)
    pixmap.fill(QColor(colour))
    return QIcon(pixmap)
