"""A table of any length. magicgui's own makes an item for each cell, which is too slow."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QAbstractTableModel, Qt
from qtpy.QtWidgets import QAbstractItemView, QTableView

from napari_mmnn._gui.panels.controls import Column

_NAMING = ("class", "class name", "region", "region name")  # they say nothing where all are alike


class _Rows(QAbstractTableModel):
    frame: Any = None

    def rowCount(self, _parent: Any = None) -> int:
        return 0 if self.frame is None else len(self.frame)

    def columnCount(self, _parent: Any = None) -> int:
        return 0 if self.frame is None else self.frame.shape[1]

    def data(self, index: Any, role: int = Qt.ItemDataRole.DisplayRole) -> str | None:
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        value = self.frame.iat[index.row(), index.column()]
        if not isinstance(value, float):
            return str(value)
        return "" if value != value else format(value, ".0f" if abs(value) >= 1e5 else ".5g")

    def headerData(self, section: int, side: Any, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        named = role == Qt.ItemDataRole.DisplayRole and side == Qt.Orientation.Horizontal
        return str(self.frame.columns[section]) if named else None

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        if self.frame is not None and 0 <= column < self.frame.shape[1]:
            rising = order == Qt.SortOrder.AscendingOrder
            self.show(
                self.frame.sort_values(self.frame.columns[column], ascending=rising, kind="stable")
            )

    def show(self, frame: Any) -> None:
        self.beginResetModel()
        self.frame = frame
        self.endResetModel()


class Table(Column):
    """`chosen` gets the index label of a row that the user selects."""

    def __init__(self, name: str, chosen: Callable[[Any], object] | None = None) -> None:
        super().__init__(name=name)
        self._rows = _Rows()
        self._source = object()
        self.view = QTableView()
        view: Any = self.view
        view.setModel(self._rows)
        view.verticalHeader().hide()
        view.verticalHeader().setDefaultSectionSize(view.fontMetrics().height() + 5)
        view.horizontalHeader().setResizeContentsPrecision(20)
        view.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        view.horizontalHeader().setStretchLastSection(True)
        view.setSortingEnabled(True)
        view.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        view.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        view.setMinimumHeight(96)
        view.setWordWrap(False)
        self._quiet = False
        if chosen:
            view.selectionModel().selectionChanged.connect(
                lambda rows, _: (
                    self._quiet
                    or not rows.indexes()
                    or chosen(self.frame.index[rows.indexes()[0].row()])
                )
            )
        self.wrap(view)

    @property
    def frame(self) -> Any:
        return self._rows.frame

    def show_frame(self, frame: Any, selected: Any = None) -> None:
        self._quiet = True
        header: Any = self.view.horizontalHeader()
        if frame is not self._source:
            self._source = frame
            self._rows.show(frame)
            self._rows.sort(header.sortIndicatorSection(), header.sortIndicatorOrder())
            for k, name in enumerate(() if frame is None else frame.columns):
                self.view.setColumnHidden(k, name in _NAMING and frame[name].nunique() < 2)
            self.view.resizeColumnsToContents()
        if frame is not None and selected in frame.index:
            at = self.frame.index.get_loc(selected)
            if at != self.view.currentIndex().row():
                self.view.selectRow(at)
        self._quiet = False
