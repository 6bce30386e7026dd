"""Running the multiscale filters of all channels on one block of pixels."""

import math
from collections.abc import Mapping

import numpy as np

from napari_mmnn._features.exposure import Exposure
from napari_mmnn._features.filters import LEVELS, Filter, program_for
from napari_mmnn._features.intensity import Intensity
from napari_mmnn._features.scratch import recycled_bytes, scratch
from napari_mmnn._kernels import filter_interpreter as interpreter
from napari_mmnn._kernels.filter_interpreter import CHUNK, LANES, Op
from napari_mmnn._kernels.filter_layout import Layout


class FilterBank:
    """A compiled program for each channel in `filters`, with the constants that it needs.

    `tap_distances` is (levels, 3), in voxels. `centres` and `steepness` squash each feature. They
    may go on past the filters' features, and the results then have unfilled rows for the rest.
    """

    def __init__(
        self,
        filters: Mapping[int, tuple[Filter, ...]],
        tap_distances: np.ndarray,
        voxel: tuple[float, ...],
        intensity: Intensity,
        centres: np.ndarray,
        steepness: np.ndarray,
    ) -> None:
        self._channels = list(filters)
        self._intensity = intensity
        self._size = len(centres)
        distances = tuple(map(tuple, tap_distances.tolist()))
        self._programs = [program_for(names, distances) for names in filters.values()]
        self.reach = np.max([program.reach for program in self._programs], axis=0)
        self.tap_reach = np.max([program.tap_reach for program in self._programs], axis=0)
        # What is added to each normalised channel so that 0 is no light again.
        self._lifts = np.maximum(intensity.low, 0) / intensity.span

        # For each program, the (instructions, 3) constants of the interpreter.
        self._constants = []
        derivative_scales = 2.0 ** np.arange(LEVELS)[:, None] / np.maximum(tap_distances * voxel, 1)
        first_row = 0
        for channel, program in zip(self._channels, self._programs, strict=True):
            constants = derivative_scales[program.levels].astype(np.float32)
            constants[program.ops == Op.SHARE, interpreter.LIFT] = self._lifts[channel]
            rows = first_row + program.feature_rows
            zero, unit = program.units[program.is_feature].T
            constants[program.is_feature, interpreter.CENTRE] = (centres[rows] - zero) / unit
            constants[program.is_feature, interpreter.STEEPNESS] = steepness[rows] * unit
            self._constants.append(constants)
            first_row += len(rows)

    def codes(self, block: np.ndarray, layout: Layout, exposure: Exposure | None) -> np.ndarray:
        """The (features, Z, Y, X) 8-bit codes of the tile in a (C, Z, Y, X) block."""
        corner = layout.tile[0]
        shape = tuple((layout.tile[1] - corner).tolist())
        strides = np.array([shape[1] * shape[2], shape[2], 1])
        feature_size = math.prod(shape)
        codes = recycled_bytes(self._size * feature_size + LANES)

        # The part inside the image is computed, row by row.
        start, stop = layout.around_tile(np.zeros((1, 3), int))[0]
        depth, height, width = (stop - start).tolist()
        row_starts = np.argwhere(np.ones((depth, height, 1), bool)) + start
        rows = np.column_stack([row_starts @ layout.strides, (row_starts - corner) @ strides])
        no_samples = np.empty((self._size, 0), np.float32)
        self._run(block, layout, exposure, rows, width, codes, feature_size, no_samples)

        # The rest is mirrored.
        if (depth, height, width) != shape:
            tile = Layout(shape, layout.tile - corner, layout.image - corner)
            sources = tile.mirror_sources()
            known = np.append(start - corner, stop - corner)
            for offset in range(0, self._size * feature_size, feature_size):
                interpreter.mirror(codes, offset, strides, sources, known, tile.tile.ravel())
        return codes[:-LANES].reshape(-1, *shape)

    def values(
        self, block: np.ndarray, layout: Layout, exposure: Exposure | None, places: np.ndarray
    ) -> np.ndarray:
        """(features, n) values before they are squashed, at (n, 3) places in the tile."""
        samples = np.empty((self._size, len(places)), np.float32)
        starts = (places + layout.tile[0]) @ layout.strides
        rows = np.column_stack([starts, starts])
        self._run(block, layout, exposure, rows, 1, np.empty(LANES, np.uint8), 0, samples)
        # The morphological filters give 16-bit integers, which stand for zero + unit × value.
        units = [p.units[p.is_feature][np.argsort(p.feature_rows)] for p in self._programs]
        zero, unit = np.vstack(units).T[:, :, None]
        samples[: len(zero)] = zero + unit * samples[: len(zero)]
        return samples

    def _run(
        self,
        block: np.ndarray,
        layout: Layout,
        exposure: Exposure | None,
        rows: np.ndarray,
        width: int,
        codes: np.ndarray,
        feature_size: int,
        samples: np.ndarray,
    ) -> None:
        """Runs each channel's program. `filter_interpreter.run` explains the arguments.

        The work array holds the programs' planes, then a plane for each channel, then spare room.
        """
        program_planes = max(program.plane_count for program in self._programs)
        spare = (program_planes + len(self._channels)) * layout.plane_size
        strides = layout.strides
        mirror_sources = layout.mirror_sources()
        with scratch(spare + 2 * CHUNK) as work:
            self._load_channels(block, layout, exposure, work, program_planes)
            first_row = 0
            for k, program in enumerate(self._programs):
                to_run = ~program.shared | (k == 0)
                interpreter.run(
                    program.instructions(layout, program_planes + k)[to_run],
                    self._constants[k][to_run],
                    work,
                    work.view(np.uint16),
                    spare,
                    strides,
                    mirror_sources,
                    rows,
                    width,
                    codes[first_row * feature_size :],
                    feature_size,
                    samples[first_row:],
                )
                first_row += len(program.feature_rows)

    def _load_channels(
        self,
        block: np.ndarray,
        layout: Layout,
        exposure: Exposure | None,
        work: np.ndarray,
        first_plane: int,
    ) -> None:
        """Puts the normalised channels into the planes from `first_plane`, and their sum into 1."""
        shape = layout.shape
        size = layout.plane_size
        count = shape[0] * layout.strides[0]
        low = self._intensity.low
        span = self._intensity.span
        work[size : 2 * size] = 0
        for number, c in enumerate(self._channels, first_plane):
            plane = work[number * size :][:count].reshape(*shape[:2], -1)
            plane[..., shape[2] :] = 0  # the padding at each row's end
            self._intensity.normalise(block, c, exposure, low[c], span[c], plane)
            lift = self._lifts[c]
            interpreter.clip_and_add(
                work, number * size, size, count, np.float32(lift), np.float32(1 / (1 + lift))
            )
