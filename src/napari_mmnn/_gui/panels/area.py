"""Areas and fractions, in regions, and the spot check that says how far to trust them."""

from functools import partial
from typing import Any

from magicgui import widgets
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

from napari_mmnn._gui.controller import Controller
from napari_mmnn._gui.panels import dialogs
from napari_mmnn._gui.panels.click import undo_buttons
from napari_mmnn._gui.panels.controls import Column, Fold, row
from napari_mmnn._gui.panels.count import correction_tools
from napari_mmnn._gui.panels.image import PixelSizePanel
from napari_mmnn._gui.panels.panel import Panel, unless
from napari_mmnn._gui.panels.table import Table
from napari_mmnn._gui.state import exports
from napari_mmnn._gui.state.headlines import fraction_lines

_UNCHECKED = "An area from a few clicks is often a third off. A spot check corrects it in a minute."


class AreaPanel(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "area")
        state, areas, check = self.state, self.state.areas, self.state.check
        table, total = Table("areas_table"), self.text("fractions", self._fractions)
        total.native.setStyleSheet("font-weight: bold")

        def why_not_check() -> str:
            return state.why_no_model() or state.why_not_final()

        self.add(
            row(
                self.tool(
                    "region", "Draw a region", "Areas and counts are then of the regions alone."
                ),
                self.button(
                    "Measure",
                    "The areas then follow your clicks.",
                    state.measure,
                    state.why_no_model,
                ),
            ),
            row(
                "As a share of",
                self.choice(
                    "relative_to",
                    "Such as stain per tissue.",
                    self._references,
                    self._choose_reference,
                    state.why_no_model,
                ),
            ),
            total,
            self.text("area_remarks", self._remarks),
            row(
                self.button(
                    "Spot check",
                    "Answer 50 pixels, for a corrected area with an interval. Again for 50 more.",
                    check.start,
                    why_not_check,
                ),
                self.button(
                    "Start over",
                    "Check anew, without the answers so far.",
                    partial(check.start, True),
                    lambda: (
                        why_not_check() or ("" if check.record else "There are no answers yet.")
                    ),
                ),
                self.button("Export areas", "Save the table.", self._export, self._why_not_export),
            ),
            table,
            Fold("Correct by hand", row(*correction_tools(self), *undo_buttons(self))),
            Fold("More", self.part(PixelSizePanel), self.layer_choice("regions", "Regions")),
        )
        self.on_refresh(lambda: table.show_frame(self._shown and self._shown.table))
        self.on_refresh(lambda: table.native.setHidden(not (areas.value or self._shown)))

    @property
    def _shown(self) -> Any:
        """The spot check's table where there is one, since it is the better number."""
        return self.state.check.estimate.value or self.state.areas.value

    def _references(self) -> tuple[Any, str]:
        model, now = self.state.training.model, self.state.areas.relative_to
        ids = model.classes[1:] if model else ()
        sets = dict.fromkeys([(), *([ids, *((k,) for k in ids)] if ids[1:] else ()), now])
        names = [" + ".join(model.spec.class_name(k) for k in one) if model else "" for one in sets]
        return [
            (name or "the whole region", " ".join(map(str, one)))
            for name, one in zip(names, sets, strict=True)
        ], " ".join(map(str, now))

    def _choose_reference(self, ids: str) -> None:
        self.state.annotations.change(relative_to=tuple(map(int, ids.split())))

    def _fractions(self) -> str:
        lines = fraction_lines(self._shown.table) if self._shown else []
        return "\n".join(line + " (out of date)" * bool(self._why_not_export()) for line in lines)

    def _remarks(self) -> str:
        check, annotated, shown = self.state.check, self.state.annotations.image, self._shown
        lines = list(shown.doubts) if shown else []
        if annotated and annotated.answers and not check.record:
            lines.append(
                "The spot check was of other regions, or another pixel size or share: check again."
            )
        elif shown and not check.estimate.value:
            lines.append(_UNCHECKED)
        return " ".join([self.state.areas.problem, *lines]).strip()

    def _why_not_export(self) -> str:
        if self.state.check.estimate.value:
            return ""
        return self.state.why_not_final() or (
            "" if self.state.areas.current else "Press 'Measure' first."
        )

    def _export(self) -> None:
        if path := dialogs.ask_to_save(self, "Export the areas", "areas.csv", *exports.TABLES):
            exports.export_table(self.state, path, self._shown.table)


class QuestionPanel(Panel):
    """It takes the place of a dock's pages while a spot check asks."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "question")
        check = self.state.check
        self._answers, self._picture = Column(name="answers"), widgets.Image(name="surroundings")
        self._shown: tuple[object, object] = None, None
        self._picture.native.setFixedSize(300, 300)
        self._picture.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        answered = unless(
            lambda: check.checker and check.checker.answers, "Nothing is answered yet."
        )
        self.add(
            self.text(
                "asked",
                lambda: (
                    f"Pixel {len(check.checker.answers) + 1} of {check.goal}"
                    if check.checker
                    else ""
                ),
            ),
            self.shown_if(lambda: check.folder, self._picture),
            self._answers,
            row(
                self.button(
                    "Back", "Take back the last answer (Backspace).", check.take_back, answered
                ),
                self.button("Finish", "Stop here, and show the result.", check.finish),
            ),
        )
        self.native.layout().setAlignment(self._picture.native, Qt.AlignmentFlag.AlignHCenter)
        self.native.layout().addStretch()
        self.on_refresh(self._show)

    def _show(self) -> None:
        check = self.state.check
        names, picture = check.checker.names if check.checker else {}, check.surroundings.value
        if names != self._shown[0]:
            keys = {k: key.strip() or "Space" for key, k in check.keys().items()}
            self._answers.clear()
            for k, name in [*names.items(), (None, "can't tell")]:
                text = f"{keys.get(k, '')}   {name}".replace("&", "&&")
                self._answers.append(self.button(text, "", partial(check.answer, k)))
        if picture is not None and picture is not self._shown[1]:
            self._picture.value = picture
        self._shown = names, picture
