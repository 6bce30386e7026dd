"""Getting DINOv2's weights when the user turns the switch on."""

from pathlib import Path

from napari_mmnn._api.model import Model
from napari_mmnn._features.dinov2 import weights
from napari_mmnn._gui.state.annotations import Annotations
from napari_mmnn._gui.state.jobs import Job, Post, Worker
from napari_mmnn._gui.state.training import Training


class Pretrained(Worker):
    """The setting `network` changes only once the weights are there and have been checked."""

    def __init__(self, annotations: Annotations, training: Training, post: Post) -> None:
        super().__init__(post, "Getting DINOv2")
        self._annotations = annotations
        self._training = training

    @property
    def is_on(self) -> bool:
        return bool(self.job) or weights.is_dinov2(self._annotations.project.settings.network)

    @property
    def needs_download(self) -> bool:
        return weights.find(weights.CHECKSUM) is None

    def turn_on(self, folder: Path | None = None) -> None:
        """With the weights in a folder, or else the published ones, downloaded if need be."""

        def work(job: Job) -> str:
            if folder is None:
                if self.needs_download:
                    weights.download(job.progress)
                return weights.NAME
            is_published = weights.weights_for(str(folder)).checksum == weights.CHECKSUM
            weights.remember_folder(folder)
            # By their name, the project finds them on another computer too.
            is_found = is_published and not self.needs_download
            return weights.NAME if is_found else str(folder)

        self.submit(work, self._use)
        self.changed.emit()

    def turn_off(self) -> None:
        self.cancel()
        self._annotations.change_settings(network=None)
        self.changed.emit()

    def _use(self, network: str) -> None:
        self._annotations.change_settings(network=network)
        opened = self._training.base
        if opened and self._training.origin == "opened":
            # It may have lacked the weights. As a new model, all that failed with it starts again.
            self._training.resume(Model(opened.spec), True, "opened")
            self._training.outdated.emit()
