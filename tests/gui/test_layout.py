"""The docks' controls: their names, their places and their words."""

import json
from pathlib import Path

import numpy as np
import pytest
from magicgui import widgets
from qtpy.QtCore import QPoint
from qtpy.QtWidgets import QAbstractButton, QAbstractSpinBox, QComboBox, QScrollArea

from napari_mmnn._gui.panels import dialogs, docks
from napari_mmnn._gui.panels.controls import Choice
from napari_mmnn._gui.state.exports import OBJECT_FILES
from napari_mmnn._inspection.channel_colours import channel_colours

# By dock, page and type of widget, the names in release 0.2.0. One that starts with a dot was
# reached through its page only, because an earlier page had a control of the same name.
RELEASED = json.loads(Path(__file__).with_name("released_controls.json").read_text())


def test_every_released_name_gives_the_same_kind_of_control_on_the_same_page(user):
    for dock_name, pages in RELEASED.items():
        dock = user.open_dock(getattr(docks, dock_name))
        for page_name, kinds in pages.items():
            page = next(child for child in dock if child.name == page_name)
            for kind, names in kinds.items():
                for name in names.split():
                    control = getattr(page, name.lstrip("."))
                    expected = Choice if kind == "Choice" else getattr(widgets, kind)
                    assert isinstance(control, expected), name
                    assert name.startswith(".") or getattr(dock, name) is control, name


def test_a_long_message_scrolls_and_moves_no_control(user):
    dock = user.open_dock()
    box = dock.status.native.findChild(QScrollArea)
    before = dock.prototype.native.mapTo(dock.native, QPoint())
    assert box.verticalScrollBar().maximum() == 0
    user.do(user.state.status.notify, "A very long message. " * 40)
    user.until(lambda: box.verticalScrollBar().maximum() > 0)
    assert dock.prototype.native.mapTo(dock.native, QPoint()) == before


def test_export_offers_each_program_by_name_and_adds_its_suffix(qtbot):
    parent = widgets.Container()
    dialog = dialogs.save_dialog(parent, "Export", "objects", OBJECT_FILES)
    for program, suffix in {"Fiji": "zip", "QuPath": "geojson", "Excel": "xlsx"}.items():
        (name,) = (name for name in dialog.nameFilters() if program in name)
        dialog.filterSelected.emit(name)
        assert dialog.defaultSuffix() == suffix


@pytest.mark.parametrize(
    ("names", "colours"),
    [
        (["DAPI", "GFP"], "blue green"),
        (["mCherry", "Hoechst 33342", "Alexa Fluor 647", "BF"], "red blue magenta gray"),
        (["cultured cells", "EGFP", "FITC"], "magenta green blue"),
        (["Texas Red", "far red", "C405"], "red magenta blue"),
        ([], "green magenta"),
    ],
)
def test_channels_get_the_colours_of_their_dyes_and_no_two_the_same(names, colours):
    assert channel_colours(names, len(colours.split())) == colours.split()


def test_the_first_screen_has_no_control_that_the_first_release_lacked(user):
    user.viewer.add_image(np.zeros((20, 20, 3), np.uint8), rgb=True)
    dock = user.open_dock()
    controls = dock.native.findChildren((QAbstractButton, QComboBox, QAbstractSpinBox))
    shown = [getattr(x, "text", lambda: "a list")() for x in controls if x.isVisible()]
    assert sorted(shown) == sorted(
        [
            *("Stop", "a list", "a list", "", "Name", "New", "Prototype", "Counter-prototype"),
            *("Undo", "Redo", "Live", "Segment", "Result", "Outlines", "Uncertainty"),
            *("Where should I click next?", "▸ Channels", "▸ Use my own layers"),
        ]
    )
    assert dock.tabs.count() == 6


@pytest.mark.parametrize(("tab", "name"), [("Count", "remarks"), ("Area", "area_remarks")])
def test_long_warnings_beside_a_number_are_shown_whole(user, tab, name):
    user.open_dock()
    label = getattr(user.tab(tab), name).native
    label.setText("A long warning about this number. " * 20)
    label.show()
    user.until(lambda: label.height() >= label.heightForWidth(label.width()) > 100)
    page = label.parentWidget()
    while not isinstance(page, QScrollArea):
        page = page.parentWidget()
    assert page.viewport().height() > label.height()  # it is the page that scrolls, not a small box
    assert label.parentWidget().rect().contains(label.geometry())
