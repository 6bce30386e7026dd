"""The first screen: pick an image, click, see the result."""

from functools import partial
from typing import Any

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.outputs.layer_data import COUNTER_COLOUR
from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.click_list import ClickList
from napari_mmnn._gui.panels.controls import Fold, row, swatch
from napari_mmnn._gui.panels.image import ChannelPanel, ImagePanel
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.state.maps import UNCERTAINTY
from napari_mmnn._gui.state.view import KEYS


class ClickPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "click")
        state = self.state
        swap = f"{KEYS['swap']} swaps the two tools."
        training = state.training
        display = state.display
        no_model = state.why_no_model
        clicked = unless(lambda: state.annotations.feeding(), "Click on an object first.")
        self.add(
            self.part(ImagePanel),
            self.part(ClassPanel),
            row(
                self.tool(
                    "prototype",
                    "Prototype",
                    f"Click on what you want. {swap}",
                    colour=lambda: "cyan",
                ),
                self.tool(
                    "counter-prototype",
                    "Counter-prototype",
                    f"Click on what you do not want. {swap}",
                    colour=lambda: COUNTER_COLOUR,
                ),
            ),
            row(
                *undo_buttons(self),
                self.check(
                    "Live",
                    "Update the result after every change.",
                    lambda: training.live,
                    training.set_live,
                ),
                self.button("Segment", "Train and segment now.", training.fit, clicked),
            ),
            row(
                self.check(
                    "Result",
                    f"Show it ({KEYS['overlay']}).",
                    lambda: display.is_on(display.result),
                    lambda _: display.toggle_result(),
                    no_model,
                ),
                self.check(
                    "Outlines",
                    "Show the result as outlines.",
                    lambda: display.outlines,
                    display.show_outlines,
                    no_model,
                ),
                self.shows(UNCERTAINTY, "Uncertainty", "Show in yellow where the model is unsure."),
            ),
            self.button(
                "Where should I click next?",
                f"Go to where the model is least sure ({KEYS['next']}).",
                state.inspection.suggest_click,
                no_model,
            ),
            self.part(ClickList),
            self.part(ChannelPanel),
            Fold(
                "Use my own layers",
                *(
                    self.layer_choice(r, r.capitalize())
                    for r in ("prototypes", "counter-prototypes", "gold standard")
                ),
            ),
        )


def undo_buttons(panel: Panel) -> list[Any]:
    annotations = panel.state.annotations
    return [
        panel.button(
            word.capitalize(),
            f"{word.capitalize()} a click, a stroke or a correction ({KEYS[word]}).",
            partial(annotations.undo, by),
            unless(partial(annotations.can_undo, by), f"There is nothing to {word}."),
        )
        for word, by in (("undo", -1), ("redo", 1))
    ]


class ClassPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        state = self.state
        annotations = self.state.annotations
        choice = self.choice(
            "active_class",
            f"The class that new prototypes and paint get. {KEYS['class']} goes to the next.",
            lambda: (
                [(x.name, k) for k, x in state.training.classes().items()],
                annotations.active_class,
            ),
            state.choose_class,
        )
        colour = self.button("", "Change the class's colour.", self._recolour)
        colour.name = "colour"
        colour.max_width = 26
        self.on_refresh(lambda: colour.native.setIcon(swatch(self._style.colour)))
        name = self.button("Name", "Rename the class.", self._rename)
        self.append(
            row("Class", choice, colour, name, self.button("New", "Add a class.", state.add_class))
        )

    @property
    def _style(self) -> Any:
        return self.state.annotations.style(self.state.annotations.active_class)

    def _rename(self) -> None:
        if name := dialogs.ask_for_text(self, "The name of the class", self._style.name):
            self.state.annotations.style_class(self.state.annotations.active_class, name=name)

    def _recolour(self) -> None:
        if colour := dialogs.ask_for_colour(self, self._style.colour):
            self.state.annotations.style_class(self.state.annotations.active_class, colour=colour)
