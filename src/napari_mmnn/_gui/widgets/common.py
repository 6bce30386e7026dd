"""Small parts that the panels share."""

import html
from collections.abc import Callable, Sequence
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QIcon, QPixmap, QShowEvent
from qtpy.QtWidgets import (
    QAbstractButton,
    QCheckBox,
    QComboBox,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from napari_mmnn._gui.binding.plugin import Plugin


class Panel(QWidget):
    """A column of controls. It is refreshed only while it can be seen."""

    def __init__(self, plugin: Plugin) -> None:
        super().__init__()
        self.plugin, self.session, self.bench = plugin, plugin.session, plugin.bench
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(0, 0, 0, 0)
        self.column.setSpacing(5)
        plugin.changed.connect(self._refresh_if_visible)

    def refresh(self) -> None:
        raise NotImplementedError

    def add(self, *widgets: QWidget) -> None:
        self.column.addWidget(widgets[0] if len(widgets) == 1 else row(*widgets))

    def button(
        self, text: str, tip: str, action: Callable[[], object], kind: type[Any] = QPushButton
    ) -> Any:
        button = kind(text)
        explain(button, tip)
        button.setFocusPolicy(Qt.FocusPolicy.TabFocus)  # so that keys keep going to the viewer
        button.clicked.connect(lambda *_: self.attempt(action))
        return button

    def check_box(self, text: str, tip: str, action: Callable[[bool], object]) -> QCheckBox:
        box: QCheckBox = self.button(text, tip, lambda: action(box.isChecked()), QCheckBox)
        return box

    def combo(self, tip: str, action: Callable[[Any], object]) -> "Choice":
        choice = Choice()
        explain(choice, tip)
        choice.activated.connect(lambda index: self.attempt(lambda: action(choice.values[index])))
        return choice

    def attempt(self, action: Callable[[], object]) -> None:
        with self.plugin.reporting():
            action()
        self.plugin.changed.emit()

    def why_no_model(self) -> str:
        if self.bench.sheet is None:
            return "Choose an image first."
        return "" if self.session.model else "There is no model yet: click on an object first."

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        self.refresh()

    def _refresh_if_visible(self) -> None:
        if self.isVisible():
            self.refresh()


class Choice(QComboBox):
    """A combo box that never widens the dock, and holds any Python value."""

    def __init__(self) -> None:
        super().__init__()
        self.values: list[Any] = []
        self._shown: object = None
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setMinimumContentsLength(4)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def show_items(
        self, items: Sequence[tuple[str, Any]], current: Any, colours: Sequence[str] = ()
    ) -> None:
        self.values = [value for _, value in items]
        shown = [text for text, _ in items], list(colours)
        if shown != self._shown:
            self._shown = shown
            self.clear()
            self.addItems(shown[0])
            for index, colour in enumerate(colours):
                self.setItemIcon(index, swatch(colour))
        self.setCurrentIndex(self.values.index(current) if current in self.values else -1)

    @property
    def value(self) -> Any:
        return self.values[self.currentIndex()] if self.currentIndex() >= 0 else None


def text(content: str = "", wrap: bool = True) -> QLabel:
    """Plain, so that markup in a user's names is shown and not obeyed."""
    label = QLabel(content)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(wrap)
    if wrap:
        label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy = label.sizePolicy()
        policy.setHeightForWidth(True)
        label.setSizePolicy(policy)
    return label


def heading(content: str) -> QLabel:
    label = text(content)
    label.setStyleSheet("font-weight: bold; padding-top: 4px")
    return label


def row(*widgets: QWidget) -> QWidget:
    holder = QWidget()
    layout = QHBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for widget in widgets:
        layout.addWidget(widget)
    return holder


class Fold(QWidget):
    """Folded away at first. superqt's fixes its height, which cuts off content that grows."""

    def __init__(self, title: str, *widgets: QWidget) -> None:
        super().__init__()
        self._title, self._widgets = title, widgets
        self.header = QPushButton()
        self.header.setStyleSheet("text-align: left")
        self.header.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.header.clicked.connect(lambda *_: self.set_open(not self.is_open))
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        for widget in (self.header, *widgets):
            layout.addWidget(widget)
        self.set_open(False)

    def set_open(self, is_open: bool) -> None:
        self.is_open = is_open
        self.header.setText(f"{'▾' if is_open else '▸'} {self._title}")
        for widget in self._widgets:
            widget.setVisible(is_open)


def explain(widget: QWidget, tip: str) -> None:
    widget.setProperty("explanation", tip)
    widget.setToolTip(_as_tip(tip))


def require(reason: str, *widgets: QWidget) -> None:
    """Disable the widgets and have them say `reason`; with no reason, enable them."""
    for widget in widgets:
        widget.setEnabled(not reason)
        widget.setToolTip(_as_tip(reason or widget.property("explanation") or ""))


def set_checked(button: QAbstractButton, checked: bool) -> None:
    button.setCheckable(True)
    button.setChecked(checked)


def swatch(colour: str) -> QIcon:
    pixmap = QPixmap(12, 12)
    pixmap.fill(QColor(colour))
    return QIcon(pixmap)


def _as_tip(tip: str) -> str:
    return f"<p>{html.escape(tip)}</p>" if tip else ""  # as rich text it wraps
