"""The feature maps of the user's own ONNX network, as more inputs to the neurons.

The network runs on a fixed grid of cells, so a pixel's value never depends on its tile. Its many
maps are reduced to a few principal components, which are enlarged to the image's pixels.
"""

import hashlib
import itertools
import re
from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import Field, model_validator

from napari_mmnn._errors import MmnnError
from napari_mmnn._features.protocol import Description, FeatureMaps, Request
from napari_mmnn._image.resampling import needed, resample
from napari_mmnn._image.tiles import (
    Patch,
    corner_of,
    grown,
    overlap,
    shape_of,
    tile_at,
    tiles,
    within,
)
from napari_mmnn._image.view import Box
from napari_mmnn._paths import typed_path
from napari_mmnn._schema import Numbers

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

COMPONENTS = 16
_USUAL_SIDE = 384  # of what the network sees at once, unless it has a size of its own
_MOST_BYTES = 2**30
_MOST_SAMPLED_CELLS = 4
_MOST_COLOURS = 4  # an axis as short as this holds channels, and is no side of an image
_NO_BORDER = [2**62] * 4  # a cell keeps its size at the image's border
# A tensor whose values lie in another file has the entry {key: "location", value: name}. This is
# that entry in protobuf's encoding, up to the name's length, which is one or two bytes.
_EXTERNAL_FILE = re.compile(rb"\x0a\x08location\x12([\x80-\xff]?[\x00-\x7f])")


class OnnxFile:
    """A network that takes (1, channels, height, width) values from 0 to 1, and gives such maps.

    Its weights may lie in further files beside it. `checksum` covers them all.
    """

    def __init__(self, path: str, expected_checksum: str | None = None) -> None:
        self.path = typed_path(path)
        in_current_folder = Path(PureWindowsPath(path).name)  # splits at either kind of slash
        if expected_checksum and not self.path.is_file() and in_current_folder.is_file():
            self.path = in_current_folder
        self.path = self.path.absolute()
        self._bytes_read = 0
        if expected_checksum:
            remedy = "put the file there, or in the current folder"
        else:
            remedy = "put the file there, or give the name dinov2 or a folder with its weights"
        graph = self._read(self.path, remedy)
        digest = hashlib.sha256(graph)
        graph_checksum = digest.hexdigest()
        for name in _external_files(graph):
            digest.update(self._read_weights(name))
        self.checksum = digest.hexdigest()
        # A model of format 2 has the checksum of the graph's file alone.
        if expected_checksum not in (None, self.checksum, graph_checksum):
            raise MmnnError(
                f"{self.path} is not the network that the model was trained with (its checksum "
                "differs): restore that file and its weights, or train again."
            )

    def _read_weights(self, name: str) -> bytes:
        location = PureWindowsPath(name)
        if location.anchor or ".." in location.parts or "\0" in name:
            raise self._unusable(f"its weights are in {name!r}, outside its folder")
        return self._read(self.path.parent / name, f"keep that file beside {self.path.name}")

    def _read(self, path: Path, remedy: str) -> bytes:
        try:
            self._bytes_read += path.stat().st_size
            if self._bytes_read > _MOST_BYTES:
                raise MmnnError(
                    f"The network {self.path} is past the limit of 1 GiB: use a smaller one."
                )
            return path.read_bytes()
        except OSError as error:
            raise MmnnError(
                f"Cannot read the network {path} ({error.strerror}): {remedy}."
            ) from None

    @cached_property
    def _session(self) -> "InferenceSession":
        try:
            import onnxruntime
        except ImportError:
            raise MmnnError(
                "An ONNX network needs onnxruntime: run pip install onnxruntime."
            ) from None
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # the tiles share the cores already
        options.log_severity_level = 4  # errors are reported below
        try:
            session = onnxruntime.InferenceSession(self.path, options, ["CPUExecutionProvider"])
        except Exception as error:  # onnxruntime's errors have no common base
            raise self._unusable(str(error)) from None
        inputs = session.get_inputs()
        if len(inputs) != 1 or len(inputs[0].shape) != 4 or inputs[0].type != "tensor(float)":
            raise self._unusable("it does not take one float32 image")
        shape = inputs[0].shape
        if any(isinstance(side, int) and side <= _MOST_COLOURS for side in shape[2:]):
            raise self._unusable(f"its input has the shape {shape}, with the channels last")
        return session

    def cell_around(self, box: Box) -> Box:
        """What the network sees for the cell at a box's corner: that cell and its halo."""
        return grown(tile_at(corner_of(box), self.cell, _NO_BORDER), self._halo)

    @property
    def cell(self) -> tuple[int, ...]:
        """Along T, Z, Y and X."""
        height, width = self._sides
        return 1, 1, height - 2 * self._halo[1], width - 2 * self._halo[2]

    @property
    def _halo(self) -> tuple[int, ...]:
        height, width = self._sides
        return 0, height // 6, width // 6

    @cached_property
    def _sides(self) -> list[int]:
        sides = self._session.get_inputs()[0].shape[2:]
        return [side if isinstance(side, int) else _USUAL_SIDE for side in sides]

    def run(self, patch: Patch, request: Request) -> "_Outputs":
        """Each (maps, rows, columns) output, for the pixels of `cell_around` a box."""
        entry = self._session.get_inputs()[0]
        planes = _input_planes(patch.mirrored(), request, entry.shape[1])
        try:
            results = self._session.run(None, {entry.name: planes})
        except Exception as error:
            raise self._unusable(str(error)) from None
        outputs = _Outputs(
            result[0].astype(np.float32) for result in results if np.ndim(result) == 4
        )
        if not outputs or not all(np.isfinite(output).all() for output in outputs):
            raise self._unusable("it gives no finite feature maps")
        for output in outputs:
            self._check_proportions(output.shape)
        return outputs

    def _check_proportions(self, shape: tuple[int, ...]) -> None:
        """Maps have the input's proportions. Refuses those whose first two axes fit better."""
        aspect = self._sides[0] / self._sides[1]
        misfit_channels_first = abs(np.log(shape[1] / shape[2] / aspect))
        misfit_channels_last = abs(np.log(shape[0] / shape[1] / aspect))
        if misfit_channels_last + 0.1 < misfit_channels_first:
            raise self._unusable(f"an output has the shape {[1, *shape]}, with the channels last")

    def _unusable(self, cause: str) -> MmnnError:
        return MmnnError(
            f"The network {self.path} cannot be used ({' '.join(cause.split())[:200]}): give an "
            "ONNX file that takes and gives (batch, channels, height, width) arrays."
        )


class _Outputs(list[np.ndarray]):
    """A list that can tell the cache its size."""

    @property
    def nbytes(self) -> int:
        return sum(output.nbytes for output in self)


def _external_files(graph: bytes) -> list[str]:
    """The names of the files that hold a graph's weights, in order."""
    names = set()
    for match in _EXTERNAL_FILE.finditer(graph):
        length = sum((byte & 0x7F) << (7 * k) for k, byte in enumerate(match[1]))
        names.add(graph[match.end() : match.end() + length].decode(errors="replace"))
    return sorted(names)


def _input_planes(block: np.ndarray, request: Request, wanted: int | str | None) -> np.ndarray:
    """(1, channels, Y, X) from a (C, 1, Y, X) block. `wanted` is the network's channel count.

    Too few channels are repeated, and too many are averaged with their neighbours.
    """
    intensity = request.intensity
    channels = intensity.varying_channels
    count = wanted if isinstance(wanted, int) else len(channels)
    planes = np.empty((max(count, len(channels)), *block.shape[1:]), np.float32)
    for plane, c in zip(planes, itertools.cycle(channels)):
        intensity.normalise(block, c, request.exposure, intensity.low[c], intensity.span[c], plane)
    planes = np.array([group.mean(axis=0) for group in np.array_split(planes, count)])
    return np.clip(planes, 0, 1).swapaxes(0, 1)


class OnnxMaps(FeatureMaps):
    """`mixtures` holds, for each output, the (components, maps) weights of its maps."""

    path: str
    checksum: str = Field(pattern=r"^[0-9a-f]{64}$")
    mixtures: tuple[Numbers, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _matrices(self) -> Self:
        if any(mixture.ndim != 2 or not mixture.size for mixture in self.mixtures):
            raise ValueError("each output of the network should have a matrix of weights")
        return self

    def __getstate__(self) -> dict[Any, Any]:
        """Without the open file: a worker opens it itself."""
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        return super().__getstate__() | {"__dict__": fields}

    @cached_property
    def _file(self) -> OnnxFile:
        return OnnxFile(self.path, self.checksum)

    def check_files(self) -> None:
        _ = self._file

    @classmethod
    def accepts(cls, network: str) -> bool:
        return True

    @classmethod
    def identity(cls, network: str) -> Hashable:
        file = OnnxFile(network)
        return file.path, file.checksum

    @classmethod
    def fitted(cls, network: str, samples: Sequence[Request]) -> Self:
        """The principal components of each output, over the cells at a few samples' corners."""
        file = OnnxFile(network)
        step = -(-len(samples) // _MOST_SAMPLED_CELLS)
        outputs_by_cell = [
            file.run(Patch(sample.image, file.cell_around(sample.box)), sample)
            for sample in samples[::step]
        ]
        count = max(COMPONENTS // len(outputs_by_cell[0]), 2)
        mixtures = []
        for output_of_each_cell in zip(*outputs_by_cell, strict=True):
            vectors = np.hstack([maps.reshape(len(maps), -1) for maps in output_of_each_cell])
            if vectors.shape[1] == len(output_of_each_cell):
                raise MmnnError(
                    f"The network {file.path} gives one value for the whole image, and no map: "
                    "export a layer before its pooling."
                )
            variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(vectors.astype(float))))
            mixtures.append(axes.T[::-1][:count] / np.sqrt(max(variances[-1], 1e-12)))
        return cls(path=str(file.path), checksum=file.checksum, mixtures=tuple(mixtures))

    @property
    def size(self) -> int:
        return sum(map(len, self.mixtures))

    def descriptions(self) -> list[Description]:
        return [Description("all channels", "the network's", "the network's maps")] * self.size

    def features(self, request: Request) -> np.ndarray:
        """They are mirrored where the box reaches past the image."""
        box = request.box
        inside = overlap(box, request.image.whole) or box
        values = np.empty((self.size, *shape_of(inside)), np.float32)
        for part in tiles(inside, self._file.cell):
            values[:, *within(part, inside)] = self._in_one_cell(part, request)[:, None, None]
        padding = [(a.start - b.start, b.stop - a.stop) for a, b in zip(inside, box, strict=True)]
        return np.pad(values[:, 0], [(0, 0), *padding[1:]], "symmetric")

    def _in_one_cell(self, part: Box, request: Request) -> np.ndarray:
        """(size, Y, X)."""
        seen = self._file.cell_around(part)
        patch = Patch(request.image, seen)
        key = self.checksum, request.intensity.model_dump_json(), request.exposure, patch.digest()
        outputs = request.cache.get(key, partial(self._file.run, patch, request))
        wanted = within(part, seen)
        enlarged = []
        for mixture, maps in zip(self.mixtures, outputs, strict=True):
            components = np.tensordot(mixture.astype(np.float32), maps, 1)
            grid = (1, 1, *maps.shape[1:])
            factors = grid[2] / shape_of(seen)[2], grid[3] / shape_of(seen)[3]
            rows, columns = needed(wanted, factors, grid)[2:]
            enlarged.append(resample(components[:, rows, columns], wanted, factors, grid))
        return np.concatenate(enlarged)
