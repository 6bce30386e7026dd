"""CZI, ND2 and LIF against known pixels, and against their makers' or other libraries."""

import pickle
import tracemalloc

import liffile
import nd2
import numpy as np
import pytest
from pylibCZIrw import czi
from vendor_files import czi_block, lif_image, nd2_loop, write_czi, write_lif, write_nd2

from napari_mmnn._errors import MmnnError
from napari_mmnn._io.images import list_scenes, open_image

PLANES = np.random.default_rng(0).integers(1, 4000, (12, 16, 22), np.uint16)
GREY = PLANES[0]
RGB = np.dstack(PLANES[:3]).astype(np.uint8)


def check(path, axes, pixels, scene=None):
    """In memory, and lazily as a worker gets it, whole and in part."""
    found = open_image(path, scene=scene)
    assert found.image.axes == axes
    np.testing.assert_array_equal(found.image.data, pixels)
    lazy = pickle.loads(pickle.dumps(open_image(path, scene=scene, lazy=True).image.data))
    part = tuple(slice(1, None) if size > 1 else slice(None) for size in lazy.shape)
    np.testing.assert_array_equal(lazy[part].compute(), np.asarray(pixels)[part])
    return found


@pytest.mark.parametrize("compression", [None, "zstd0:", "zstd1:PreProcess=HiLoByteUnpack"])
@pytest.mark.parametrize("samples", [1, 3])
def test_czi_from_the_zeiss_writer(tmp_path, compression, samples):
    bgr, path = np.dstack(PLANES[:samples]), tmp_path / "a.czi"
    with czi.create_czi(str(path), compression_options=compression) as file:
        file.write(bgr[:5, :5].copy(), location=(0, 0), scene=0)
        file.write(bgr[:, :12] * 0, location=(-100, 50), scene=1)
        file.write(bgr[:, :12].copy(), location=(-100, 50), scene=1)
        file.write(bgr[:, 9:].copy(), location=(-91, 50), scene=1)
        file.write_metadata(scale_x=2e-7, scale_y=3e-7, channel_names={0: "DAPI"})
    found = check(path, "YXC"[: 2 + (samples > 1)], bgr[..., ::-1].squeeze(), scene=1)
    assert found.image.spacing == pytest.approx({"X": 0.2, "Y": 0.3})
    assert (found.image.channels, found.notes) == (("DAPI",) if samples == 1 else (), ())


@pytest.mark.parametrize("codec", ["none", "jpeg", "lzw", "jpegxr", "zstd"])
def test_czi_colours_in_each_compression(tmp_path, codec):
    orange = np.zeros((16, 16, 3), np.uint8) + np.uint8([200, 100, 20])
    found = open_image(write_czi(tmp_path / "a.czi", [czi_block(orange, codec=codec)]))
    assert found.rgb
    np.testing.assert_allclose(found.image.data, orange, atol=codec == "jpeg")


def test_czi_with_a_subsampled_channel_of_another_type(tmp_path):
    small = GREY[::2, ::2].astype(np.uint8)
    blocks = [czi_block(small, scale=2), czi_block(GREY, C=1, order="CYX")]
    check(write_czi(tmp_path / "a.czi", blocks), "CYX", [small.repeat(2, 0).repeat(2, 1), GREY])


def test_czi_scenes_with_and_without_a_mosaic_index(tmp_path):
    blocks = [czi_block(GREY, S=0, M=0), czi_block(PLANES[1], 90, S=1)]
    names = '<Scenes><Scene Index="1" Name="B2"/></Scenes>'
    path = write_czi(tmp_path / "a.czi", blocks, names)
    assert list_scenes(path) == ["scene 0", "B2"]
    check(path, "YX", PLANES[1], scene=1)


def test_czi_lays_only_valid_pixels(tmp_path):
    blocks = [czi_block(PLANES[1], M=1, valid=GREY > 2000), czi_block(GREY, M=0)]
    check(write_czi(tmp_path / "a.czi", blocks), "YX", np.where(GREY > 2000, PLANES[1], GREY))


def test_czi_slide_with_a_gap_and_a_pyramid(tmp_path):
    whole = np.full((32, 44, 3), 255, np.uint8)
    whole[:16, :22] = whole[16:, 22:] = RGB
    half = whole[::2, ::2].copy()
    blocks = [czi_block(half, scale=2), czi_block(RGB, M=0), czi_block(RGB, 22, 16, M=1)]
    found = check(write_czi(tmp_path / "a.czi", blocks), "YXC", whole)
    assert "not scanned" in found.notes[0]
    np.testing.assert_array_equal(found.levels()[1].data, half)


def test_czi_with_a_missing_plane(tmp_path):
    blocks = [czi_block(PLANES[2 * t + z], Z=z, T=t) for t, z in [(0, 0), (0, 1), (1, 0)]]
    expected = np.reshape([*PLANES[:3], 0 * GREY], (2, 2, 16, 22))
    assert "never taken" in check(write_czi(tmp_path / "a.czi", blocks), "TZYX", expected).notes[0]


@pytest.mark.parametrize("zipped", [False, True])
def test_nd2_positions_and_channels(tmp_path, zipped):
    frames = PLANES.reshape(6, 2, 16, 22).transpose(0, 2, 3, 1)
    loops = [nd2_loop("P", 2), nd2_loop("Z", 3)]
    path = write_nd2(tmp_path / "a.nd2", list(frames), loops, names=["DAPI", "GFP"], zipped=zipped)
    found = check(path, "ZCYX", PLANES[6:].reshape(3, 2, 16, 22), scene=1)
    np.testing.assert_array_equal(found.image.data, nd2.imread(path)[1])
    assert (found.image.channels, found.colours) == (("DAPI", "GFP"), ("#ff0000", "#00ff00"))
    assert found.image.spacing == pytest.approx({"Z": 2, "Y": 0.25, "X": 0.25})


def test_nd2_colours_are_stored_as_bgr(tmp_path):
    assert check(write_nd2(tmp_path / "a.nd2", [RGB[..., ::-1]], padding=2), "YXC", RGB).rgb


@pytest.mark.parametrize("kind", "TN")
@pytest.mark.parametrize(
    ("times", "step"), [([100, 2600, 5000, 7600], 2.5), ([0, 1000, 2000, 60000], None)]
)
def test_nd2_time_step_is_the_measured_one(tmp_path, kind, times, step):
    frames = list(PLANES[:4, ..., None])
    found = open_image(write_nd2(tmp_path / "a.nd2", frames, [nd2_loop(kind, 4)], times=times))
    assert found.image.spacing.get("T") == step
    assert ["uneven" in note for note in found.notes] == [True] * (step is None)


def test_nd2_tells_of_missing_frames(tmp_path):
    frames = [GREY[..., None], None, GREY[..., None], None, None]
    path = write_nd2(tmp_path / "a.nd2", frames, [nd2_loop("T", 5)])
    stopped, missing = check(path, "TYX", [GREY, 0 * GREY, GREY]).notes
    assert "3 of its 5" in stopped
    assert missing.startswith("1 frame")


def test_lif_images_of_one_name(tmp_path):
    stack = PLANES.reshape(6, 2, 16, 22)
    images = [lif_image("a", GREY, "YX"), lif_image("a", stack, "ZCYX", dyes=["Leica/DAPI", "GFP"])]
    path = write_lif(tmp_path / "a.lif", images)
    check(path, "YX", GREY, scene=0)
    found = check(path, "ZCYX", stack, scene=1)
    np.testing.assert_array_equal(found.image.data, liffile.imread(path, image=-1))
    assert (found.image.channels, found.colours) == (("DAPI", "GFP"), ("#00ff00", "#ff00ff"))


@pytest.mark.parametrize(("unit", "step"), [("m", 2e6), ("mm", 2e3), ("um", 2), ("", None)])
def test_lif_units(tmp_path, unit, step):
    path = write_lif(tmp_path / "a.lif", [lif_image("a", GREY, "YX", step=2, unit=unit)])
    assert open_image(path).image.spacing.get("X") == step


@pytest.mark.parametrize(("stored", "axes"), [("TZX", "TYX"), ("CZX", "CYX"), ("YZX", "YZX")])
def test_lif_sections_along_z(tmp_path, stored, axes):
    path = write_lif(tmp_path / "a.lif", [lif_image("a", PLANES[:2], stored)])
    spacing = check(path, axes, PLANES[:2]).image.spacing
    assert (spacing[axes[1]], spacing["X"]) == pytest.approx((3, 1))


def test_lif_mosaic_of_padded_bgr_tiles(tmp_path):
    tiles = np.stack([RGB, RGB + 1])[..., ::-1].copy()
    path = write_lif(tmp_path / "a.lif", [lif_image("a", tiles, "MYXC", tags=[3, 2, 1], width=21)])
    assert list_scenes(path) == ["a tile 0", "a tile 1"]
    assert check(path, "YXC", RGB[:, :21] + 1, scene=1).rgb


WRITERS = {
    "czi": lambda path, rgb: write_czi(path, [czi_block(rgb)]),
    "nd2": lambda path, rgb: write_nd2(path, [rgb[..., ::-1]]),
    "lif": lambda path, rgb: write_lif(path, [lif_image("a", rgb, "YXC", tags=[1, 2, 3])]),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_tile_costs_only_its_own_pixels(tmp_path, suffix):
    rgb = np.tile(RGB, (100, 80, 1))
    path = WRITERS[suffix](tmp_path / f"a.{suffix}", rgb)
    box = (slice(0, 1), slice(0, 1), slice(1000, 1050), slice(1000, 1050))
    open_image(path, lazy=True).image.read(box)  # imports
    tracemalloc.start()
    tile = open_image(path, lazy=True).image.read(box)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(np.moveaxis(tile[:, 0, 0], 0, -1), rgb[box[2:]])
    assert peak < rgb.nbytes / 20


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_cut_file_is_refused(tmp_path, suffix):
    path = WRITERS[suffix](tmp_path / f"a.{suffix}", np.tile(RGB, (9, 9, 1)))
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(MmnnError, match="complete"):
        open_image(path, lazy=True)
