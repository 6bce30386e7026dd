"""A magicgui widget for a typed field of a schema."""

from collections.abc import Iterable
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin

from magicgui.widgets import create_widget
from pydantic.fields import FieldInfo
from qtpy.QtWidgets import QSizePolicy

from napari_mmnn._gui.panels.controls import Choice, show_value
from napari_mmnn._schema import Schema


class FieldWidget(NamedTuple):
    """`blank` is the widget's value where an optional field is left out."""

    widget: Any
    blank: Any = None
    whole: bool = False

    def show(self, value: Any) -> None:
        if not self.widget.native.hasFocus() or isinstance(self.widget, Choice):
            show_value(self.widget, self.blank if value is None else value)

    def stored(self, value: Any) -> Any:
        if self.blank is not None and value == self.blank:
            return None
        return round(value) if self.whole else value


def labels_for(
    schema: type[Schema], known: dict[str, str], elsewhere: Iterable[str]
) -> dict[str, str]:
    """`known`, then every other plain field: a new option gets its control by being declared."""
    fields, taken = schema.model_fields, {*known, *elsewhere}
    plain = (n for n, f in fields.items() if n not in taken and _kind(f) is not None)
    return known | {n: fields[n].title or n.replace("_", " ").capitalize() for n in plain}


def widget_for(name: str, field: FieldInfo, text: str) -> FieldWidget:
    kind, optional = _kind(field), field.default is None
    if get_origin(kind) is Literal or (kind is bool and optional):
        widget: Any = Choice(name=name)
        items = [(str(one), one) for one in get_args(kind)] or [("on", True), ("off", False)]
        widget.show_items([("default", "")] * optional + items, field.default or "")
        return FieldWidget(widget, "" if optional else None)
    if kind is bool:
        return FieldWidget(create_widget(bool(field.default), name=name, options={"text": text}))
    if kind in (str, Path):
        return FieldWidget(create_widget("", name=name), "" if optional else None)
    rules = {
        k: getattr(r, k) for r in field.metadata for k in ("ge", "gt", "le", "lt") if hasattr(r, k)
    }
    usual = field.default or 1
    decimals = (
        0
        if kind is int
        else 7
        if usual < 1e-3
        else 3
        if min(usual, rules.get("le", 9) - 1) < 1
        else 1
    )
    step = kind(10.0**-decimals)
    low = rules.get("ge", rules.get("gt", -step) + step) - step * optional
    high = min(rules.get("le", rules.get("lt", 2**31) - step), 2**31 - 1)
    shown = float if optional else kind  # magicgui's box for integers cannot say "automatic"
    widget = create_widget(
        shown(max(low, 0)), name=name, options={"min": low, "max": high, "step": step}
    )
    if shown is float:
        widget.native.setDecimals(decimals)
        widget.min = low
    widget.native.setSpecialValueText("automatic" if optional else "")
    widget.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    return FieldWidget(widget, widget.min if optional else None, kind is int)


def _kind(field: FieldInfo) -> Any:
    """Its type without None; None itself for a type that has no plain control."""
    union = get_origin(field.annotation) in (Union, UnionType)
    kinds = [
        k
        for k in (get_args(field.annotation) if union else [field.annotation])
        if k is not NoneType
    ]
    plain = len(kinds) == 1 and (
        kinds[0] in (bool, int, float, str, Path) or get_origin(kinds[0]) is Literal
    )
    return kinds[0] if plain else None
