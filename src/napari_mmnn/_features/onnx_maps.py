"""The feature maps of an ONNX network, as more inputs to the neurons.

The network runs on a fixed grid of cells, so a pixel's value never depends on its tile.
"""

import hashlib
import itertools
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from napari_mmnn._errors import MmnnError
from napari_mmnn._features.cache import FeatureCache
from napari_mmnn._features.exposure import Exposure
from napari_mmnn._features.intensity import Intensity
from napari_mmnn._image.resampling import needed, resample
from napari_mmnn._image.tiles import Patch, grown, overlap, shape_of, tile_at, tiles, within
from napari_mmnn._image.view import Box, Image
from napari_mmnn._paths import typed_path
from napari_mmnn._schema import Numbers, Schema

COMPONENTS = 16
_SIDE = 384  # of what the network sees at once, unless it has a size of its own
_MOST_BYTES = 2**30
_MOST_CELLS = 4


class Network:
    """A file that takes (1, channels, height, width) values from 0 to 1 and gives such maps."""

    def __init__(self, path: str, checksum: str | None = None) -> None:
        self.path = typed_path(path)
        if checksum and not self.path.is_file() and Path(self.path.name).is_file():
            self.path = Path(self.path.name)
        try:
            if self.path.stat().st_size > _MOST_BYTES:
                raise MmnnError(
                    f"The network {path} is past the limit of 1 GiB: use a smaller one."
                )
            self._content = self.path.read_bytes()
        except OSError as error:
            raise MmnnError(
                f"Cannot read the network {path} ({error.strerror}): put the file there"
                + (", or in the current folder." if checksum else ".")
            ) from None
        self.checksum = hashlib.sha256(self._content).hexdigest()
        if checksum not in (None, self.checksum):
            raise MmnnError(
                f"{self.path} is not the network that the model was trained with (its checksum "
                "differs): restore that file, or train again."
            )

    @cached_property
    def _session(self) -> Any:
        try:
            import onnxruntime
        except ImportError:
            raise MmnnError(
                "An ONNX network needs onnxruntime: pip install 'napari-mmnn[onnx]'."
            ) from None
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4  # tiles share the cores
        try:
            session = onnxruntime.InferenceSession(self._content, options, ["CPUExecutionProvider"])
        except Exception as error:  # onnxruntime's errors have no common base
            raise self._unusable(str(error)) from None
        inputs = session.get_inputs()
        if len(inputs) != 1 or len(inputs[0].shape) != 4 or inputs[0].type != "tensor(float)":
            raise self._unusable("it does not take one float32 image")
        return session

    @property
    def cell(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The tile along T, Z, Y and X, and its halo along Z, Y and X."""
        sides = [
            n if isinstance(n, int) else _SIDE for n in self._session.get_inputs()[0].shape[2:]
        ]
        return (1, 1, *(n - n // 6 * 2 for n in sides)), (0, *(n // 6 for n in sides))

    def maps(self, block: np.ndarray, intensity: Intensity, exposure: Exposure | None) -> list[Any]:
        """The (channels, rows, columns) outputs for a (C, 1, Y, X) block."""
        entry = self._session.get_inputs()[0]
        varied = np.flatnonzero(intensity.high > intensity.low).tolist() or [0]
        count = entry.shape[1] if isinstance(entry.shape[1], int) else len(varied)
        planes = np.empty((max(count, len(varied)), *block.shape[1:]), np.float32)
        for plane, c in zip(planes, itertools.cycle(varied)):
            intensity.clean(block, c, exposure, intensity.low[c], intensity.span[c], plane)
        # Too few channels are repeated, and too many are averaged with their neighbours.
        planes = np.array([group.mean(axis=0) for group in np.array_split(planes, count)])
        try:
            found = self._session.run(None, {entry.name: np.clip(planes, 0, 1).swapaxes(0, 1)})
        except Exception as error:
            raise self._unusable(str(error)) from None
        found = [one[0].astype(np.float32) for one in found if np.ndim(one) == 4]
        if not found or not all(np.isfinite(one).all() for one in found):
            raise self._unusable("it gives no finite feature maps")
        return found

    def _unusable(self, cause: str) -> MmnnError:
        return MmnnError(
            f"The network {self.path} cannot be used ({' '.join(cause.split())[:200]}): give an "
            "ONNX file that takes and gives (batch, channels, height, width) arrays."
        )


class OnnxMaps(Schema):
    """`mixtures` holds, for each output, the (components, channels) weights of its maps."""

    path: str
    checksum: str = Field(pattern=r"^[0-9a-f]{64}$")
    mixtures: tuple[Numbers, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _matrices(self) -> Self:
        if any(one.ndim != 2 or not one.size for one in self.mixtures):
            raise ValueError("each output of the network should have a matrix of weights")
        return self

    def __getstate__(self) -> dict[Any, Any]:
        state = super().__getstate__()  # a worker opens the file itself
        return state | {"__dict__": {name: getattr(self, name) for name in type(self).model_fields}}

    @cached_property
    def network(self) -> Network:
        return Network(self.path, self.checksum)

    @property
    def size(self) -> int:
        return sum(map(len, self.mixtures))

    @classmethod
    def of(
        cls,
        network: Network,
        samples: Sequence[tuple[Image, Box, Exposure | None]],
        intensity: Intensity,
    ) -> "OnnxMaps":
        """The principal components of each output, over the cells at the samples' corners."""
        tile, halo = network.cell
        found = []
        for image, box, exposure in samples[:: -(-len(samples) // _MOST_CELLS)]:
            cell = tile_at([span.start for span in box], tile, [2**62] * 4)
            found.append(
                network.maps(Patch(image, grown(cell, halo)).mirrored(), intensity, exposure)
            )
        mixtures = []
        for maps in zip(*found, strict=True):
            values = np.hstack([one.reshape(len(one), -1) for one in maps]).astype(float)
            variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(values)))
            count = max(COMPONENTS // len(found[0]), 2)
            mixtures.append(axes.T[::-1][:count] / np.sqrt(max(variances[-1], 1e-12)))
        return cls(
            path=str(network.path.absolute()), checksum=network.checksum, mixtures=tuple(mixtures)
        )

    def values(
        self,
        image: Image,
        box: Box,
        intensity: Intensity,
        exposure: Exposure | None,
        cache: FeatureCache,
    ) -> np.ndarray:
        """(size, Z, Y, X) for a box, which is mirrored where it reaches past the image."""
        (tile, halo), inside = self.network.cell, overlap(box, image.whole) or box
        out = np.empty((self.size, *shape_of(inside)), np.float32)

        def run(patch: Patch) -> _Maps:
            return _Maps(self.network.maps(patch.mirrored(), intensity, exposure))

        for part in tiles(inside, tile):
            seen = grown(tile_at([span.start for span in part], tile, [2**62] * 4), halo)
            patch, own, first = Patch(image, seen), within(part, seen), 0
            key = self.checksum, intensity.model_dump_json(), exposure, patch.digest()
            maps = cache.get(key, partial(run, patch))
            for mixture, one in zip(self.mixtures, maps, strict=True):
                grid = (1, 1, *one.shape[1:])
                factors = grid[2] / shape_of(seen)[2], grid[3] / shape_of(seen)[3]
                mixed = np.tensordot(mixture.astype(np.float32), one, 1)
                values = resample(mixed[:, *needed(own, factors, grid)[2:]], own, factors, grid)
                out[first : (first := first + len(values)), *within(part, inside)] = values[
                    :, None, None
                ]
        widths = [(a.start - b.start, b.stop - a.stop) for a, b in zip(inside, box, strict=True)]
        return np.pad(out[:, 0], [(0, 0), *widths[1:]], "symmetric")


class _Maps(list[np.ndarray]):
    @property
    def nbytes(self) -> int:
        return sum(one.nbytes for one in self)
