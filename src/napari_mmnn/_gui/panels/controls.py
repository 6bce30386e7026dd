"""magicgui's controls, made fit for a narrow dock that shows users' text."""

import html
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from magicgui import widgets
from magicgui.widgets import Widget
from magicgui.widgets.bases import ValueWidget
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import QColor, QIcon, QPixmap
from qtpy.QtWidgets import (
    QAbstractSlider,
    QAbstractSpinBox,
    QComboBox,
    QFrame,
    QScrollArea,
    QSizePolicy,
    QWidget,
)

Items = Sequence[tuple[str, Any]]
"""The entries of a list: the text that is shown, and the value that it stands for."""

ALIAS = "alias"
"""The Qt property that holds a control's second attribute name, if it has one."""


class Column(widgets.Container):
    """Its widgets, at any depth, are its attributes by name, for napari's console."""

    def __init__(self, *children: Widget, layout: str = "vertical", name: str = "") -> None:
        super().__init__(widgets=children, labels=False, layout=layout, name=name)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(4)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_"):
            # Names come before aliases, so that a new label never hides a released name.
            for child in self.descendants():
                if child.name == name:
                    return child
            for child in self.descendants():
                if child.native.property(ALIAS) == name:
                    return child
        raise AttributeError(name)

    def descendants(self) -> Iterator[Widget]:
        """All widgets below this one, from top to bottom."""
        for child in self:
            yield child
            if isinstance(child, Column):
                yield from child.descendants()

    def reset_choices(self, *_: object) -> None:
        """The state says what the choices are, and not napari."""

    def wrap(self, native: QWidget) -> None:
        """Add a Qt widget that magicgui does not have."""
        self.native.layout().addWidget(native)


def row(*children: Widget | str) -> Column:
    """Controls side by side. A string becomes a label."""
    controls = [label(child, wrap=False) if isinstance(child, str) else child for child in children]
    return Column(*controls, layout="horizontal")


def label(text: str = "", wrap: bool = True, name: str = "") -> widgets.Label:
    """A label that shows its text as it is, and never as HTML."""
    widget = widgets.Label(value=text, name=name)
    widget.native.setTextFormat(Qt.TextFormat.PlainText)
    widget.native.setWordWrap(wrap)
    horizontal = QSizePolicy.Policy.Ignored if wrap else QSizePolicy.Policy.Fixed
    policy = QSizePolicy(horizontal, QSizePolicy.Policy.Minimum)
    policy.setHeightForWidth(wrap)
    widget.native.setSizePolicy(policy)
    return widget


def scrolling(content: QWidget) -> QScrollArea:
    """A frameless area that scrolls up and down when `content` is too tall for it."""
    area = QScrollArea()
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    area.setWidget(content)
    return area


class TextBox(Column):
    """Labels in a box of fixed height. A long text scrolls, so the controls below stay put."""

    def __init__(self, *labels: Widget, lines: int) -> None:
        content = Column(*labels)
        super().__init__(content)
        content.native.layout().addStretch()
        content.native.setMinimumHeight(1)  # or Qt guesses it from a narrower box
        area = scrolling(content.native)
        area.setFixedHeight(lines * content.native.fontMetrics().lineSpacing() + 8)
        area.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.wrap(area)


class GrowingBox(Column):
    """Labels in a box that is at least `lines` high, and grows so that no warning is cut off."""

    def __init__(self, *labels: Widget, lines: int) -> None:
        content = Column(*labels)
        super().__init__(content, layout="horizontal")
        content.native.layout().addStretch()
        self.native.layout().addStrut(lines * content.native.fontMetrics().lineSpacing() + 8)


class Fold(Column):
    """A heading that opens and closes the controls below it."""

    def __init__(self, title: str, *children: Widget) -> None:
        self.header = widgets.PushButton()
        self.body = Column(*children)
        super().__init__(self.header, self.body)
        self.title = title
        self.header.native.setStyleSheet("text-align: left")
        self.header.native.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.header.clicked.connect(lambda: self.set_open(self.body.native.isHidden()))
        self.set_open(False)

    def set_open(self, is_open: bool) -> None:
        arrow = "▾" if is_open else "▸"
        self.header.text = f"{arrow} {self.title}"
        self.body.visible = is_open


class Choice(widgets.ComboBox):
    """A drop-down list that is never wider than the dock, however long its entries."""

    def __init__(self, name: str = "") -> None:
        super().__init__(name=name)
        self._items: Items | None = None
        self.native.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.native.setMinimumContentsLength(4)
        self.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def reset_choices(self, *_: object) -> None:
        """The state says what the choices are, and not napari."""

    def show_items(self, items: Items, current: object) -> None:
        with self.changed.blocked():
            if list(items) != self._items:
                self._items = list(items)
                self.choices = ()
                self.choices = with_distinct_texts(items)
            values = [value for _, value in items]
            self.native.setCurrentIndex(values.index(current) if current in values else -1)


def with_distinct_texts(items: Items) -> Items:
    """magicgui merges two entries that read the same, so spaces are added to tell them apart."""
    distinct: dict[str, object] = {}
    for text, value in items:
        while text in distinct:
            text += " "
        distinct[text] = value
    return list(distinct.items())


class Ticks(Column):
    """A check box for each of a changing list of items."""

    def __init__(self, toggled: Callable[[Any, bool], object], name: str) -> None:
        super().__init__(name=name)
        self._toggled = toggled
        self._items: Items = []

    def show_items(self, items: Items, ticked: Collection[object]) -> None:
        if list(items) != self._items:
            self._items = list(items)
            self.clear()
            for text, value in items:
                box = widgets.CheckBox(text=text.replace("&", "&&"))  # one & marks a shortcut
                box.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
                box.changed.connect(lambda on, value=value: self._toggled(value, on))
                self.append(box)
        for box, (_, value) in zip(self, items, strict=True):
            show_value(box, value in ticked)


class _WheelGuard(QObject):
    """Makes the mouse wheel scroll the dock, and not change the value under the pointer."""

    def eventFilter(self, target: QObject | None, event: QEvent | None) -> bool:
        if event is None or event.type() != QEvent.Type.Wheel:
            return False
        event.ignore()
        return True


def prepare(widget: Widget, tip: str) -> None:
    """Give a control its tooltip, and keep it from changing by accident."""
    native = widget.native
    native.setProperty("explanation", tip)
    require("", widget)
    if isinstance(native, QAbstractSpinBox):
        native.setKeyboardTracking(False)  # a half-typed number starts no training
    for part in (native, *native.findChildren(QAbstractSlider)):
        if isinstance(part, QAbstractSpinBox | QComboBox | QAbstractSlider):
            part.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
            guarded: Any = part  # qtpy's stubs have no common base for these
            guarded.installEventFilter(_WheelGuard(guarded))


def require(reason: str, *controls: Widget) -> None:
    """Disable the controls and have their tooltips say `reason`. With no reason, enable them."""
    for control in controls:
        tip = reason or control.native.property("explanation")
        control.enabled = not reason
        control.tooltip = tip and f"<p>{html.escape(tip)}</p>"  # as rich text it wraps


def show_value(widget: ValueWidget, value: object) -> None:
    """Set a control's value without running its action."""
    if widget.value != value:
        with widget.changed.blocked():
            widget.value = value


def swatch(colour: str) -> QIcon:
    pixmap = QPixmap(12, 12)
    pixmap.fill(QColor(colour))
    return QIcon(pixmap)
