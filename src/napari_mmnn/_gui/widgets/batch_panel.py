"""Running the model over a folder."""

import re
from functools import partial
from pathlib import Path
from typing import get_args

from qtpy.QtWidgets import QFileDialog, QLineEdit, QPlainTextEdit

from napari_mmnn._batch.job import Options
from napari_mmnn._batch.plan import Format, plan
from napari_mmnn._batch.run import Outcome, run_batch, summary
from napari_mmnn._gui.binding.plugin import Plugin
from napari_mmnn._gui.state.lane import Job
from napari_mmnn._gui.widgets.common import Panel, explain, require, text

_EXISTING = [("never overwrite", "stop"), ("resume", "resume"), ("overwrite", "overwrite")]


def _in_our_words(line: str) -> str:
    return re.sub(r"--(overwrite|resume|axes)\b", r"'\1' above", line)


class BatchPanel(Panel):
    def __init__(self, plugin: Plugin) -> None:
        super().__init__(plugin)
        self.source = self._path_row("From", "A folder, a file, or a pattern such as data/*.tif")
        self.target = self._path_row("To", "The folder for the results")
        self.form = self.combo("The format of the results.", lambda _: None)
        self.form.show_items(
            [("usual format", None), *((name, name) for name in get_args(Format))], None
        )
        self.existing = self.combo(
            "What to do where a result exists. 'resume' keeps finished ones.", lambda _: None
        )
        self.existing.show_items(_EXISTING, "stop")
        self.axes = QLineEdit()
        self.axes.setPlaceholderText("axes: the file's")
        explain(self.axes, "The images' axes, such as ZCYX, where the files do not say.")
        self.scores = self.check_box("Scores", "Also write each class's score.", lambda _: None)
        self.run = self.button(
            "Run batch", "Segment every image with the current model.", self._run
        )
        self.log = QPlainTextEdit()
        self.log.setReadOnly(True)
        self.log.setMinimumHeight(60)
        self.add(self.form, self.existing)
        self.add(self.axes, self.scores, self.run)
        self.column.addWidget(self.log, 1)
        plugin.batch.stopped.connect(self._on_stopped)

    def refresh(self) -> None:
        if not self.session.model:
            reason = "There is no model yet: click on an object, or open one."
        elif self.session.out_of_date:
            reason = "The model is out of date: bring it up to date first."
        elif not (self.source.text().strip() and self.target.text().strip()):
            reason = "Choose both folders first."
        else:
            reason = "A batch is running." if self.plugin.batch.job else ""
        require(reason, self.run)

    def _path_row(self, label: str, hint: str) -> QLineEdit:
        field = QLineEdit()
        field.setPlaceholderText(hint)
        explain(field, hint)
        field.textChanged.connect(lambda _: self.refresh())
        title = text(label, wrap=False)
        title.setMinimumWidth(title.fontMetrics().horizontalAdvance("From "))
        self.add(title, field, self.button("…", "Choose a folder.", partial(self._browse, field)))
        return field

    def _browse(self, field: QLineEdit) -> None:
        field.setText(
            QFileDialog.getExistingDirectory(self, "Choose a folder", field.text()) or field.text()
        )

    def _run(self) -> None:
        if not (model := self.session.model):
            return
        source, target = (
            Path(field.text().strip()).expanduser() for field in (self.source, self.target)
        )
        mode, form = self.existing.value, self.form.value
        options = Options(
            self.axes.text().strip() or None,
            self.scores.isChecked(),
            mode == "overwrite",
            mode == "resume",
        )

        def work(job: Job) -> list[Outcome]:
            jobs = plan([str(source)], target, None, form)
            return run_batch(
                model.spec,
                jobs,
                options,
                lambda index, done, total: job.progress(index * total + done, len(jobs) * total),
                lambda outcome: job.post(
                    lambda: self.log.appendPlainText(_in_our_words(outcome.line))
                ),
            )

        self.log.clear()
        self.plugin.batch.submit("Batch", work, self._on_done)

    def _on_done(self, outcomes: list[Outcome]) -> None:
        self.session.notify(
            f"Batch: {summary(outcomes)}", error=any(o.status == "failed" for o in outcomes)
        )

    def _on_stopped(self) -> None:
        self.session.notify(
            "The batch was stopped. Choose 'resume' and run it again to complete it."
        )
