"""magicgui forms made from the fields of a schema."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, get_args, get_origin

from magicgui import widgets
from pydantic.fields import FieldInfo
from qtpy.QtWidgets import QAbstractSpinBox, QComboBox, QFormLayout, QSizePolicy, QWidget

from napari_mmnn._gui.widgets.common import explain, require, text
from napari_mmnn._schema import Schema


class Form(QWidget):
    """`labels` names the fields to show. `edited` gets a field's name and its new value."""

    def __init__(
        self, schema: type[Schema], labels: Mapping[str, str], edited: Callable[[str, Any], None]
    ) -> None:
        super().__init__()
        layout = QFormLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setVerticalSpacing(4)
        layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        self.fields: dict[str, Any] = {}
        self._optional = {name for name in labels if schema.model_fields[name].default is None}
        for name, label in labels.items():
            field = schema.model_fields[name]
            self.fields[name] = widget = _widget_for(field, name in self._optional)
            native = widget.native
            explain(native, field.description or "")
            if isinstance(widget, widgets.CheckBox):
                widget.text = label
                layout.addRow(native)
            else:
                native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
                layout.addRow(text(label, wrap=False), native)
            if isinstance(native, QAbstractSpinBox):
                native.setKeyboardTracking(False)
            elif isinstance(native, QComboBox):
                native.setMinimumWidth(60)
            widget.changed.connect(lambda value, name=name: edited(name, self._stored(name, value)))

    def show_values(self, values: Schema, reasons: Mapping[str, str] | None = None) -> None:
        for name, widget in self.fields.items():
            value = getattr(values, name)
            value = 0 if value is None else value
            if widget.value != value:
                with widget.changed.blocked():
                    widget.value = value
            require((reasons or {}).get(name, ""), widget.native)

    def _stored(self, name: str, value: Any) -> Any:
        blank = name in self._optional and value == 0 and not isinstance(value, bool)
        return None if blank else value


def _widget_for(field: FieldInfo, optional: bool) -> Any:
    if get_origin(field.annotation) is Literal:
        return widgets.ComboBox(choices=list(get_args(field.annotation)), value=field.default)
    kind = get_args(field.annotation)[0] if optional else field.annotation
    if kind is bool:
        return widgets.CheckBox(value=bool(field.default))
    limits = {
        key: getattr(rule, key)
        for rule in field.metadata
        for key in ("ge", "gt", "le", "lt")
        if hasattr(rule, key)
    }
    low, high = limits.get("ge", limits.get("gt", 0)), min(limits.get("le", 2**31 - 1), 2**31 - 1)
    if kind is int:
        box = widgets.SpinBox(value=field.default or 0, min=0 if optional else low, max=high)
        box.native.setSpecialValueText("automatic" if optional else "")
        return box
    decimals = 7 if 0 < field.default < 1e-3 else 3 if field.default < 1 else 1
    real = widgets.FloatSpinBox(min=low, max=high, step=10.0**-decimals)
    real.native.setDecimals(decimals)
    real.min, real.value = low + ("gt" in limits) * 10.0**-decimals, field.default
    return real
