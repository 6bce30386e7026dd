"""The base of the panels: controls that are declared with what they show and what they do."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from magicgui import widgets
from qtpy.QtCore import Qt

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import (
    Choice,
    Column,
    Items,
    Ticks,
    label,
    prepare,
    require,
    row,
    show_value,
    swatch,
)
from napari_mmnn._gui.panels.fields import FieldWidget, widget_for
from napari_mmnn._gui.state.layer_choices import KINDS_OF, Role
from napari_mmnn._gui.state.view import Tool
from napari_mmnn._schema import Schema

Reason = Callable[[], str]
"""Says why a control cannot be used, or gives "" if it can."""


def unless(condition: Callable[[], object], reason: str) -> Reason:
    return lambda: "" if condition() else reason


class Panel(Column):
    """Each method makes a control, which `refresh` then keeps in step with the state."""

    def __init__(self, controller: Controller, name: str = "") -> None:
        super().__init__(name=name)
        self.controller, self.state = controller, controller.state
        self._refreshers: list[Callable[[], object]] = []

    def refresh(self) -> None:
        for refresher in self._refreshers:
            refresher()

    def point_at(self, position: Any) -> None:
        """The cursor has moved in the viewer. Only a page that is in sight is told."""

    def add(self, *children: Any) -> None:
        self.extend(children)

    def on_refresh(self, refresher: Callable[[], object]) -> None:
        self._refreshers.append(refresher)

    def part(self, kind: Callable[[Controller], "Panel"]) -> Any:
        panel = kind(self.controller)
        self.on_refresh(panel.refresh)
        return panel

    def shown_if(self, condition: Callable[[], object], widget: Any) -> Any:
        self.on_refresh(lambda: widget.native.setHidden(not condition()))
        return widget

    def control(
        self, widget: Any, tip: str, action: Callable[[Any], object], why_not: Reason | None = None
    ) -> Any:
        prepare(widget, tip)
        widget.changed.connect(lambda value: self.controller.attempt(partial(action, value)))
        if why_not:
            self.on_refresh(lambda: require(why_not(), widget))
        return widget

    def button(
        self, text: str, tip: str, action: Callable[[], object], why_not: Reason | None = None
    ) -> Any:
        button = widgets.PushButton(text=text, name=_name(text))
        button.native.setFocusPolicy(Qt.FocusPolicy.TabFocus)  # so that keys go on to the viewer
        return self.control(button, tip, lambda _: action(), why_not)

    def check(
        self,
        text: str,
        tip: str,
        value: Callable[[], object],
        action: Callable[[bool], object],
        why_not: Reason | None = None,
    ) -> Any:
        box = widgets.CheckBox(text=text, name=_name(text))
        box.native.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.on_refresh(lambda: show_value(box, bool(value())))
        return self.control(box, tip, action, why_not)

    def choice(
        self,
        name: str,
        tip: str,
        items: Callable[[], tuple[Items, Any]],
        action: Callable[[Any], object],
        why_not: Reason | None = None,
    ) -> Any:
        """`items` gives the choices, and the value of the current one."""
        box = Choice(name=name)
        self.on_refresh(lambda: box.show_items(*items()))
        return self.control(box, tip, action, why_not)

    def ticks(
        self, name: str, items: Callable[[], tuple[Items, Any]], action: Callable[..., object]
    ) -> Ticks:
        boxes = Ticks(lambda *change: self.controller.attempt(partial(action, *change)), name)
        self.on_refresh(lambda: boxes.show_items(*items()))
        return boxes

    def text(self, name: str, content: Callable[[], str]) -> Any:
        """It takes no room while it is empty."""
        made = label(name=name)
        self.on_refresh(lambda: show_value(made, content()))
        return self.shown_if(lambda: made.value, made)

    def tool(
        self, tool: Tool, text: str, tip: str, why_not: Reason | None = None, colour: Any = None
    ) -> Any:
        view, why_not = self.state.view, why_not or self.state.why_no_image
        button = self.button(text, tip, partial(view.choose_tool, tool), why_not)
        button.native.setCheckable(True)
        self.on_refresh(lambda: button.native.setChecked(view.tool == tool))
        if colour:
            self.on_refresh(lambda: button.native.setIcon(swatch(colour())))
        return button

    def shows(self, name: str, text: str, tip: str, why_not: Reason | None = None) -> Any:
        """A check box for one of the pictures."""
        display, why_not = self.state.display, why_not or self.state.why_no_model
        return self.check(
            text, tip, lambda: display.is_on(name), partial(display.show, name), why_not
        )

    def layer_choice(self, role: Role, text: str) -> Column:
        layers = self.state.layers

        def items() -> tuple[Items, Any]:
            offered = [(info.name, info.id) for info in layers.of_kind(*KINDS_OF[role])]
            return [("none", ""), *offered], layers.group.roles.get(
                role, ""
            ) if layers.group else ""

        tip = f"The layer with this image's {role}."
        why_not = unless(lambda: layers.group, "Open an image first.")
        assign = partial(self.state.assign_layer, role)
        return row(text, self.choice(f"{_name(role)}_layer", tip, items, assign, why_not))

    def form(
        self,
        values: Callable[[], Schema],
        change: Callable[..., object],
        labels: Mapping[str, str],
        unused: Callable[[], Mapping[str, str]] = dict,
    ) -> Column:
        """A control for each of the schema's fields in `labels`, made from its type."""
        form, controls = Column(), {}

        def edit(made: FieldWidget, value: Any) -> None:
            change(**{made.widget.name: made.stored(value)})

        for name, text in labels.items():
            field = type(values()).model_fields[name]
            controls[name] = made = widget_for(name, field, text)
            self.control(made.widget, field.description or text, partial(edit, made))
            form.append(
                made.widget if isinstance(made.widget, widgets.CheckBox) else row(text, made.widget)
            )

        def refresh() -> None:
            current, reasons = values(), unused()
            for name, made in controls.items():
                made.show(getattr(current, name))
                require(reasons.get(name, ""), made.widget)

        self.on_refresh(refresh)
        return form


def _name(text: str) -> str:
    name = "_".join("".join(c if c.isalnum() else " " for c in text.lower()).split())
    return name + "_button" * hasattr(Panel, name)
