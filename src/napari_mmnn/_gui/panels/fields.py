"""A magicgui widget for a typed field of a schema."""

from collections.abc import Iterable
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin

from magicgui import widgets
from magicgui.widgets.bases import ValueWidget
from pydantic.fields import FieldInfo
from qtpy.QtWidgets import QSizePolicy

from napari_mmnn._gui.panels.controls import Choice, show_value
from napari_mmnn._schema import Schema

_LARGEST = 2**31 - 1  # that Qt's spin boxes can hold


class FieldWidget(NamedTuple):
    """`blank` is the widget's value that stands for None. With `whole`, values are integers."""

    widget: ValueWidget
    blank: object = None
    whole: bool = False

    def show(self, value: object) -> None:
        is_being_typed_in = self.widget.native.hasFocus() and not isinstance(self.widget, Choice)
        if not is_being_typed_in:
            show_value(self.widget, self.blank if value is None else value)

    def stored(self, value: Any) -> object:
        """The field's value for a value of the widget."""
        if self.blank is not None and value == self.blank:
            return None
        return round(value) if self.whole else value


def labels_for(
    schema: type[Schema], known: dict[str, str], elsewhere: Iterable[str]
) -> dict[str, str]:
    """`known`, then every other plain field: a new option gets its control by being declared.

    Fields that have their controls `elsewhere` are left out.
    """
    labels = dict(known)
    taken = {*known, *elsewhere}
    for name, field in schema.model_fields.items():
        if name not in taken and _plain_type(field) is not None:
            labels[name] = field.title or name.replace("_", " ").capitalize()
    return labels


def widget_for(name: str, field: FieldInfo, text: str) -> FieldWidget:
    kind = _plain_type(field)
    optional = field.default is None
    blank = "" if optional else None
    if get_origin(kind) is Literal or (kind is bool and optional):
        items = [(str(option), option) for option in get_args(kind)]
        items = items or [("on", True), ("off", False)]
        if optional:
            items.insert(0, ("default", ""))
        choice = Choice(name=name)
        choice.show_items(items, field.default or "")
        return FieldWidget(choice, blank)
    if kind is bool:
        return FieldWidget(widgets.CheckBox(value=bool(field.default), name=name, text=text))
    if kind in (str, Path):
        return FieldWidget(widgets.LineEdit(name=name), blank)
    return _number_box(name, field, whole=kind is int)


def _number_box(name: str, field: FieldInfo, whole: bool) -> FieldWidget:
    """An optional number has one more step below its range, which reads "automatic"."""
    optional = field.default is None
    bounds = {
        sign: getattr(rule, sign)
        for rule in field.metadata
        for sign in ("ge", "gt", "le", "lt")
        if hasattr(rule, sign)
    }
    decimals = 0 if whole else _decimals(field.default or 1, bounds.get("le", _LARGEST))
    step = 1 if whole else 10.0**-decimals
    lowest = bounds.get("ge", bounds.get("gt", -step) + step)
    highest = min(bounds.get("le", bounds.get("lt", _LARGEST + 1) - step), _LARGEST)
    if optional:
        lowest -= step
    options = {"name": name, "value": max(lowest, 0), "min": lowest, "max": highest, "step": step}
    box: widgets.SpinBox | widgets.FloatSpinBox
    if whole and not optional:
        box = widgets.SpinBox(**options)
    else:  # magicgui's box for integers cannot say "automatic"
        box = widgets.FloatSpinBox(**options)
        box.native.setDecimals(decimals)
        box.min = lowest  # Qt had rounded it to two decimals
    box.native.setSpecialValueText("automatic" if optional else "")
    box.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    return FieldWidget(box, box.min if optional else None, whole)


def _decimals(default: float, highest: float) -> int:
    """Enough to show the default, and to move in small steps within a narrow range."""
    if default < 1e-3:
        return 7
    if default < 1 or highest < 2:
        return 3
    return 1


def _plain_type(field: FieldInfo) -> object:
    """The field's type without None; or None for a type that has no plain control."""
    is_union = get_origin(field.annotation) in (Union, UnionType)
    members = get_args(field.annotation) if is_union else [field.annotation]
    kinds = [member for member in members if member is not NoneType]
    if len(kinds) != 1:
        return None
    is_plain = kinds[0] in (bool, int, float, str, Path) or get_origin(kinds[0]) is Literal
    return kinds[0] if is_plain else None
