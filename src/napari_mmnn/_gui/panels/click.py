"""The first screen: pick an image, click, see the result."""

from functools import partial
from typing import Any

from magicgui import widgets
from qtpy.QtCore import Qt
from scipy.special import expit

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.outputs.layer_data import COUNTER_COLOUR
from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.controls import Fold, label, prepare, row, show_value, swatch
from napari_mmnn._gui.panels.image import ChannelPanel, ImagePanel
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.state.maps import UNCERTAINTY
from napari_mmnn._gui.state.view import KEYS
from napari_mmnn._model.spec import cut_of

_MOST_LISTED = 200
_STEPS, _WIDEST_LOGIT = 400, 12.0


class ClickPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "click")
        state, swap = self.state, f"{KEYS['swap']} swaps the two tools."
        training, display, no_model = state.training, state.display, state.why_no_model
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
                self.shows(
                    UNCERTAINTY, "Uncertainty", "Show in yellow where two classes nearly tie."
                ),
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
        state, annotations = self.state, self.state.annotations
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
        colour.name, colour.max_width = "colour", 26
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


class ClickList(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._clicks, self._shown = widgets.Select(name="clicks"), list[tuple[str, str]]()
        native = self._clicks.native
        native.setMinimumHeight(70)
        native.setWordWrap(True)
        native.setSelectionMode(native.SelectionMode.SingleSelection)
        native.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        prepare(self._clicks, "Select a click to go to it.")
        go = self.state.inspection.show_prototype
        native.itemClicked.connect(lambda item: controller.attempt(partial(go, native.row(item))))
        self.add(label("Clicks, and the share of pixels that each decides"), self._clicks)
        self.on_refresh(self._show)

    def _show(self) -> None:
        if (rows := self._rows()) != self._shown:
            self._shown = rows
            self._clicks.native.clear()
            self._clicks.choices = [
                (line + " " * [x for x, _ in rows[:k]].count(line), k)
                for k, (line, _) in enumerate(rows)
            ]
            for k, (_, colour) in enumerate(rows):
                self._clicks.native.item(k).setIcon(swatch(colour))

    def _rows(self) -> list[tuple[str, str]]:
        state, model, summary = (
            self.state,
            self.state.training.model,
            self.state.inspection.summary.value,
        )
        if model is None:
            return []
        spec, rows = model.spec, []
        for index, prototype in enumerate(spec.prototypes[:_MOST_LISTED]):
            if prototype.click is None:
                break
            share, rival = summary.contributions[index] if summary else (None, None)
            line = "…" if share is None else f"{100 * share:.1f} %"
            line += f"  {spec.title(spec.network[0].names[index])}"
            if (owner := state.inspection.owner(prototype.example)) not in (
                None,
                state.layers.active,
            ):
                line += f" on {state.annotations.images[str(owner)].name}"
            if rival is not None:
                line = f"⚠ {line} looks like {spec.title(spec.network[0].names[rival])}"
            k = prototype.class_id
            rows.append((line, state.annotations.style(k).colour if k else COUNTER_COLOUR))
        if rest := summary and summary.contributions[len(rows) :]:
            rows.append(
                (f"{100 * sum(one.share for one in rest):.1f} %  {len(rest)} other pixels", "gray")
            )
        return rows


class ThresholdPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        annotations, self._slider = (
            self.state.annotations,
            widgets.Slider(name="threshold", max=_STEPS, readout=False),
        )
        tip = "T: what an output must pass to count as an object. It needs no retraining."
        chosen = unless(
            lambda: annotations.project.settings.threshold is not None, "It is the automatic one."
        )
        self._value = label(wrap=False)
        self.append(
            row(
                "Threshold",
                self.control(self._slider, tip, self._move, self.state.why_no_model),
                self._value,
                self.button(
                    "Auto",
                    "Go back to the one chosen for you.",
                    partial(annotations.change_settings, threshold=None),
                    chosen,
                ),
            )
        )
        self._range = 0.0, 1.0
        self.on_refresh(self._show)

    def _show(self) -> None:
        """On the scale of the evidence, where a steep sigmoid's tails are spread out."""
        model, summary = self.state.training.model, self.state.inspection.summary.value
        show_value(self._value, f"{model.threshold:+.3f}" if model else "")
        if model and summary:
            last, (low, high) = model.spec.network[-1], summary.evidence
            if last.activation == "sigmoid":
                low, high = max(min(low, 0), -_WIDEST_LOGIT), min(max(high, 0), _WIDEST_LOGIT)
            low, high = (
                (0, 1) if model.spec.first_threshold is not None else (low, max(high, low + 1e-6))
            )
            self._range, place = (low, high), (cut_of(last, model.threshold) - low) / (high - low)
            show_value(self._slider, round(_STEPS * min(max(place, 0), 1)))

    def _move(self, position: int) -> None:
        if model := self.state.training.model:
            cut = self._range[0] + (self._range[1] - self._range[0]) * position / _STEPS
            sigmoid = model.spec.network[-1].activation == "sigmoid"
            self.state.annotations.change_settings(threshold=float(expit(cut)) if sigmoid else cut)
