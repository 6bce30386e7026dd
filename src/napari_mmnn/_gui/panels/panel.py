"""The base of the panels: controls that are declared with what they show and what they do."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from magicgui import widgets
from magicgui.widgets import Widget
from magicgui.widgets.bases import ValueWidget
from qtpy.QtCore import Qt

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels.controls import (
    ALIAS,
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
from napari_mmnn._gui.state.status import in_dock_words
from napari_mmnn._gui.state.view import Tool
from napari_mmnn._schema import Schema

Reason = Callable[[], str]
"""Says why a control cannot be used, or gives "" if it can."""

SomeWidget = TypeVar("SomeWidget", bound=Widget)
SomeControl = TypeVar("SomeControl", bound=ValueWidget)
SomePanel = TypeVar("SomePanel", bound="Panel")


def unless(condition: Callable[[], object], reason: str) -> Reason:
    """A control is disabled, with this reason, unless the condition holds."""
    return lambda: "" if condition() else reason


class Panel(Column):
    """Each method makes a control, which `refresh` then keeps in step with the state.

    A button or a check box is an attribute of the dock, named after its text. Scripts use these
    names, so when a text changes, pass the old name as `name`: the control then has both.
    """

    def __init__(self, controller: Controller, name: str = "") -> None:
        super().__init__(name=name)
        self.controller = controller
        self.state = controller.state
        self._refreshers: list[Callable[[], object]] = []

    def refresh(self) -> None:
        for refresher in self._refreshers:
            refresher()

    def point_at(self, position: Sequence[float]) -> None:
        """The cursor has moved in the viewer. Only a page that is in sight is told."""

    def add(self, *children: Widget) -> None:
        self.extend(children)

    def on_refresh(self, refresher: Callable[[], object]) -> None:
        self._refreshers.append(refresher)

    def part(self, kind: Callable[[Controller], SomePanel]) -> SomePanel:
        """A panel within this one, which is refreshed with it."""
        panel = kind(self.controller)
        self.on_refresh(panel.refresh)
        return panel

    def shown_if(self, condition: Callable[[], object], widget: SomeWidget) -> SomeWidget:
        self.on_refresh(lambda: widget.native.setHidden(not condition()))
        return widget

    def control(
        self,
        widget: SomeControl,
        tip: str,
        action: Callable[[Any], object],
        why_not: Reason | None = None,
    ) -> SomeControl:
        """Call `action` with the widget's value whenever the user changes it."""
        prepare(widget, tip)
        widget.changed.connect(lambda value: self.controller.attempt(partial(action, value)))
        if why_not:
            self.on_refresh(lambda: require(why_not(), widget))
        return widget

    def button(
        self,
        text: str,
        tip: str,
        action: Callable[[], object],
        why_not: Reason | None = None,
        *,
        name: str = "",
    ) -> widgets.PushButton:
        button = widgets.PushButton(text=text)
        _set_up(button, text, name)
        return self.control(button, tip, lambda _: action(), why_not)

    def check(
        self,
        text: str,
        tip: str,
        value: Callable[[], object],
        action: Callable[[bool], object],
        why_not: Reason | None = None,
        *,
        name: str = "",
    ) -> widgets.CheckBox:
        box = widgets.CheckBox(text=text)
        _set_up(box, text, name)
        self.on_refresh(lambda: show_value(box, bool(value())))
        return self.control(box, tip, action, why_not)

    def choice(
        self,
        name: str,
        tip: str,
        items: Callable[[], tuple[Items, object]],
        action: Callable[[Any], object],
        why_not: Reason | None = None,
    ) -> Choice:
        """A drop-down list. `items` gives its entries, and the value of the current one."""
        box = Choice(name=name)
        self.on_refresh(lambda: box.show_items(*items()))
        return self.control(box, tip, action, why_not)

    def ticks(
        self,
        name: str,
        items: Callable[[], tuple[Items, Collection[object]]],
        action: Callable[[Any, bool], object],
    ) -> Ticks:
        """A list of check boxes. `items` gives its entries, and the values of the ticked ones."""

        def toggled(value: object, on: bool) -> None:
            self.controller.attempt(partial(action, value, on))

        boxes = Ticks(toggled, name)
        self.on_refresh(lambda: boxes.show_items(*items()))
        return boxes

    def text(self, name: str, content: Callable[[], str]) -> widgets.Label:
        """A label that takes no room while it is empty. Above controls, put it in a `TextBox`."""
        widget = label(name=name)
        self.on_refresh(lambda: show_value(widget, in_dock_words(content())))
        return self.shown_if(lambda: widget.value, widget)

    def tool(
        self,
        tool: Tool,
        text: str,
        tip: str,
        why_not: Reason | None = None,
        colour: Callable[[], str] | None = None,
        *,
        name: str = "",
    ) -> widgets.PushButton:
        """A button that chooses a mouse tool, and stays down while that tool is in use."""
        view = self.state.view
        choose = partial(view.choose_tool, tool)
        button = self.button(text, tip, choose, why_not or self.state.why_no_image, name=name)
        button.native.setCheckable(True)
        self.on_refresh(lambda: button.native.setChecked(view.tool == tool))
        if colour:
            self.on_refresh(lambda: button.native.setIcon(swatch(colour())))
        return button

    def shows(
        self, name: str, text: str, tip: str, why_not: Reason | None = None
    ) -> widgets.CheckBox:
        """A check box that shows or hides the overlay `name`."""
        display = self.state.display
        is_on = partial(display.is_on, name)
        show = partial(display.show, name)
        return self.check(text, tip, is_on, show, why_not or self.state.why_no_model)

    def layer_choice(self, role: Role, text: str) -> Column:
        """A drop-down list of the layers that can serve as `role` for the image on show."""
        layers = self.state.layers

        def items() -> tuple[Items, str]:
            offered = [(info.name, info.id) for info in layers.of_kind(*KINDS_OF[role])]
            return [("none", ""), *offered], layers.roles.get(role, "")

        choice = self.choice(
            f"{attribute_name(role)}_layer",
            f"The layer with this image's {role}.",
            items,
            partial(self.state.assign_layer, role),
            unless(lambda: layers.group, "Open an image first."),
        )
        return row(text, choice)

    def form(
        self,
        values: Callable[[], Schema],
        change: Callable[..., object],
        labels: Mapping[str, str],
        unused: Callable[[], Mapping[str, str]] = dict,
    ) -> Column:
        """A control for each of the schema's fields in `labels`, made from the field's type.

        `change` gets an edited field as a keyword. `unused` says which fields have no effect
        now, and why.
        """
        form = Column()
        controls: dict[str, FieldWidget] = {}

        def edit(name: str, value: object) -> None:
            change(**{name: controls[name].stored(value)})

        for name, text in labels.items():
            field = type(values()).model_fields[name]
            controls[name] = widget_for(name, field, text)
            widget = controls[name].widget
            self.control(widget, field.description or text, partial(edit, name))
            form.append(widget if isinstance(widget, widgets.CheckBox) else row(text, widget))

        def refresh() -> None:
            current = values()
            reasons = unused()
            for name, control in controls.items():
                control.show(getattr(current, name))
                require(reasons.get(name, ""), control.widget)

        self.on_refresh(refresh)
        return form


def attribute_name(text: str) -> str:
    """Such as "count_objects" for "Count objects". It never hides a method of the panel."""
    words = "".join(letter if letter.isalnum() else " " for letter in text.lower()).split()
    name = "_".join(words)
    return f"{name}_button" if hasattr(Panel, name) else name


def _set_up(button: Widget, text: str, name: str) -> None:
    button.name = name or attribute_name(text)
    button.native.setProperty(ALIAS, attribute_name(text))
    button.native.setFocusPolicy(Qt.FocusPolicy.TabFocus)  # so that keys go on to the viewer
