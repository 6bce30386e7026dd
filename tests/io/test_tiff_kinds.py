"""TIFF files as scanners, microscopes and converters write them; all synthetic."""

import io
import json
import os
import struct
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from PIL import Image as Pillow

from napari_mmnn import read
from napari_mmnn._errors import UnknownAxes
from napari_mmnn._io.images import open_image, read_mask, scenes
from napari_mmnn._io.readers import tiff_scenes

STACK = np.random.default_rng(0).integers(0, 255, (6, 24, 32), np.uint8)
PLANE = STACK[0]
SLIDE = np.dstack([*(np.indices((512, 768)) // 4), np.full((512, 768), 90)]).astype(np.uint8)
BYTE, TEXT, SHORT, LONG, RATIONAL, FLOAT = 1, 2, 3, 4, 5, 11


@pytest.fixture(params=[1, 99], ids=["kept", "parsed anew"])
def kept(request, monkeypatch):
    monkeypatch.setattr(tiff_scenes, "MANY_SCENES", request.param)


def check_slide(path, step, factors):
    found = open_image(path, lazy=True)
    levels = found.levels()
    assert (found.rgb, found.image.unit, len(scenes(path))) == (True, "µm", 1)
    assert [level.spacing["X"] for level in levels] == pytest.approx([step * k for k in factors])
    for level, k in zip(levels, factors, strict=True):
        part = np.s_[21:120, 37:190]
        np.testing.assert_allclose(level.data[part].compute(), SLIDE[::k, ::k][part], atol=6)


def write_svs(path):
    about = "Aperio Image Library v12\n768x512 JPEG/RGB Q=90|AppMag = 20|MPP = 0.4990"
    tiled = {"tile": (64, 64), "compression": "jpeg", "description": about, "metadata": None}
    with tifffile.TiffWriter(path) as file:
        file.write(SLIDE, **tiled)
        file.write(SLIDE[::8, ::8], description=about, metadata=None)
        file.write(SLIDE[::4, ::4], **tiled)
        file.write(SLIDE[:50, :50], subfiletype=1, description="Aperio\nlabel", metadata=None)
    return path


def test_aperio_slide(tmp_path):
    check_slide(write_svs(tmp_path / "a.svs"), 0.499, [1, 4])


def write_ndpi(path):
    """Each level is one JPEG with restart markers, and the tags have Hamamatsu's 64-bit form."""
    out, link = bytearray(b"II*\0" + bytes(8)), 4
    for k, lens in ((1, 20.0), (4, 5.0), (7, -1.0)):
        pixels, stream = SLIDE[::k, ::k], io.BytesIO()
        Pillow.fromarray(pixels).save(
            stream, "JPEG", quality=95, subsampling=0, restart_marker_blocks=8
        )
        jpeg = stream.getvalue()
        first = jpeg.index(b"\xff\xda") + 14
        marks = [
            at + 2 for at in range(first, len(jpeg)) if jpeg[at] == 255 and 207 < jpeg[at + 1] < 216
        ]
        tags = {256: (LONG, [pixels.shape[1]]), 257: (LONG, [len(pixels)]), 258: (SHORT, [8] * 3)}
        tags |= {259: (SHORT, [7]), 262: (SHORT, [6]), 271: (TEXT, b"Hamamatsu\0")}
        tags |= {273: (LONG, [len(out)]), 277: (SHORT, [3]), 278: (LONG, [len(pixels)])}
        tags |= {279: (LONG, [len(jpeg)]), 282: (RATIONAL, [20000, k]), 283: (RATIONAL, [20000, k])}
        tags |= {
            296: (SHORT, [3]),
            530: (SHORT, [1, 1]),
            65420: (LONG, [1]),
            65421: (FLOAT, [lens]),
        }
        tags |= {65424: (9, [0])}
        tags |= {65426: (LONG, [first, *marks])} if lens > 0 else {}
        out += jpeg + bytes(len(jpeg) % 2)
        entries = b""
        for code, (kind, values) in tags.items():
            raw = np.array(list(values), {TEXT: "u1", SHORT: "<u2", FLOAT: "<f4"}.get(kind, "<u4"))
            raw, count = raw.tobytes(), len(raw) // (1 + (kind == RATIONAL))
            inline = raw.ljust(4, b"\0") if len(raw) <= 4 else struct.pack("<I", len(out))
            entries += struct.pack("<HHI", code, kind, count) + inline
            out += raw if len(raw) > 4 else b""
        out[link : link + 8] = struct.pack("<Q", len(out))
        out += struct.pack("<H", len(tags)) + entries
        link = len(out)
        out += bytes(8 + 4 * len(tags))
    path.write_bytes(out)
    return path


def test_hamamatsu_slide(tmp_path):
    check_slide(write_ndpi(tmp_path / "a.ndpi"), 0.5, [1, 4])


@pytest.mark.parametrize("lazy", [False, True])
def test_zeiss_lsm(tmp_path, lazy):
    about = np.zeros((), np.dtype(tifffile.TIFF.CZ_LSMINFO).newbyteorder("<"))
    sizes = {"X": 32, "Y": 24, "Z": 2, "Channels": 3, "Time": 1}
    for name, value in {f"Dimension{axis}": size for axis, size in sizes.items()}.items():
        about[name] = value
    about["MagicNumber"], about["StructureSize"] = 67127628, about.nbytes
    about["VoxelSizeX"], about["VoxelSizeY"], about["VoxelSizeZ"] = 2e-7, 2e-7, 1e-6
    volume, options = STACK.reshape(2, 3, 24, 32), {"planarconfig": "separate", "metadata": None}
    with tifffile.TiffWriter(tmp_path / "a.lsm") as file:
        for z, planes in enumerate(volume):
            tag = [] if z else [(34412, BYTE, about.nbytes, about.tobytes(), True)]
            file.write(planes, photometric="minisblack", extratags=tag, **options)
            file.write(STACK[:3, :8, :8], photometric="rgb", subfiletype=1, **options)
    image = read(tmp_path / "a.lsm", lazy=lazy)
    np.testing.assert_array_equal(image.data, volume)
    assert (image.axes, image.spacing) == ("ZCYX", pytest.approx({"Z": 1, "Y": 0.2, "X": 0.2}))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("axis", "step"), [("Z", 1.5), ("T", 4)])
def test_metamorph_stack(tmp_path, lazy, axis, step):
    """One page, the other planes behind its pixels, and the tags that say how many."""
    planes = [[3 * (axis == "Z"), 2, 2459000, 4000 * k, 2459000, 0] for k in range(6)]
    extras = struct.pack("<4II3s", 13, 40, 13, 40, 3, b"um\0").ljust(32, b"\0")
    at = 8 + STACK.nbytes
    entries = np.array([[3, 1], [4, at], [5, at + 8], [6, at + 16]], "<u4").tobytes()
    body = STACK.tobytes() + extras + entries + np.array(planes, "<u4").tobytes()
    tags = [(256, LONG, 1, 32), (257, LONG, 1, 24), (258, SHORT, 1, 8), (262, SHORT, 1, 1)]
    tags += [(273, LONG, 1, 8), (278, LONG, 1, 24), (279, LONG, 1, PLANE.nbytes)]
    tags += [(33628, LONG, 4, at + 32), (33629, RATIONAL, 6, at + 64)]
    listed = struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
    (tmp_path / "a.stk").write_bytes(
        b"II*\0" + struct.pack("<I", 8 + len(body)) + body + listed + bytes(4)
    )
    image = read(tmp_path / "a.stk", lazy=lazy)
    np.testing.assert_array_equal(image.data, STACK)
    assert (image.axes, image.spacing) == (f"{axis}YX", {axis: step, "Y": 0.325, "X": 0.325})


def metaseries(state, size):
    props = [("bool", "state", state), ("string", "units", "um")]
    props += [("float", axis, size) for axis in "xy"]
    plane = "".join(
        f'<prop id="spatial-calibration-{name}" type="{kind}" value="{value}"/>'
        for kind, name, value in props
    )
    xml = f"<MetaData><PlaneInfo>{plane}</PlaneInfo></MetaData>"
    return {"description": xml, "software": "MetaSeries"}


def tagged(code, text):
    return {"extratags": [(code, BYTE, len(text), text.encode("latin-1"), True)]}


FEI = "[Scan]\r\nPixelWidth=2.5e-009\r\nPixelHeight=2.5e-009\r\n[Image]\r\nResolutionY=20\r\n"
ZEISS = "0\r\nAP_PIXEL_SIZE\r\nPixel Size = 9 nm\r\n"


@pytest.mark.parametrize(
    ("options", "size"),
    [
        (metaseries("on", "0.645"), 0.645),
        (metaseries("on", "0,645"), 0.645),
        (metaseries("off", "1"), None),
        (tagged(34682, FEI), 0.0025),
        (tagged(34118, ZEISS + "AP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 4.5 nm\r\n"), 0.0045),
        (tagged(34118, ZEISS + "AP_WIDTH\r\nWidth = 16 µm\r\n"), 0.5),
        (tagged(50431, "\0\0PixelSizeX=1.2e-008\nPixelSizeY=1.2e-008\n"), 0.012),
    ],
)
def test_pixel_sizes_in_the_tags_of_instruments(tmp_path, options, size):
    tifffile.imwrite(tmp_path / "a.tif", PLANE, metadata=None, resolution=(96, 96), **options)
    found = open_image(tmp_path / "a.tif")
    assert found.image.spacing == pytest.approx(dict.fromkeys("YX" if size else "", size))
    assert ["last 4 rows" in note for note in found.notes] == [True] * (size == 0.0025)


@pytest.mark.parametrize("first", [False, True])
def test_a_preview_page_is_no_scene(tmp_path, first):
    pages = [(PLANE, 0), (PLANE[:7, :11], 1)]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for pixels, kind in pages[::-1] if first else pages:
            file.write(pixels, subfiletype=kind, metadata=None)
    np.testing.assert_array_equal(read(tmp_path / "a.tif").data, PLANE)


def write_channel_files(folder):
    names = {f"c{c}.ome.tif": f"urn:uuid:{uuid.UUID(int=c)}" for c in range(2)}
    parts = "".join(
        f'<TiffData FirstC="{c}" IFD="0" PlaneCount="1"><UUID FileName="{name}">{urn}</UUID>'
        "</TiffData>"
        for c, (name, urn) in enumerate(names.items())
    )
    for plane, (name, urn) in zip(STACK, names.items(), strict=False):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="{urn}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" '
            'Type="uint8" SizeX="32" SizeY="24" SizeZ="1" SizeC="2" SizeT="1">'
            '<Channel Name="DAPI"/>'
            f'<Channel Name="GFP" Color="16711935"/>{parts}</Pixels></Image></OME>'
        )
        tifffile.imwrite(folder / name, plane, metadata=None, description=xml)
    return [folder / name for name in names]


@pytest.mark.parametrize("lazy", [False, True])
def test_an_ome_tiff_in_several_files_is_one_image(tmp_path, lazy, kept):
    first, second = write_channel_files(tmp_path)
    (one,), (other,) = scenes(first), scenes(second)
    assert (one.key, one.files) == (other.key, (first.resolve(), second.resolve()))
    image = read(second, lazy=lazy)
    np.testing.assert_array_equal(image.data, STACK[:2])
    assert image.channels == ("DAPI", "GFP")
    second.unlink()
    os.utime(tmp_path, (0, 0))  # the folder's clock may not have ticked since
    found = open_image(first, lazy=lazy)
    assert "missing" in found.notes[0]
    np.testing.assert_array_equal(found.image.data, [PLANE, 0 * PLANE])


def write_micro_manager(path, position, frames):
    about = {"MicroManagerVersion": "2", "Frames": 3, "Positions": 2, "Slices": 1, "Channels": 1}
    summary = json.dumps(about | {"PixelSize_um": 0.5}).encode().ljust(200)
    out, index = bytearray(40) + summary, []
    for t, plane in enumerate(frames):
        index.append((0, 0, t, position, len(out)))
        at = len(out) + 162
        tags = [(256, LONG, 1, 32), (257, LONG, 1, 24), (258, SHORT, 1, 8), (262, SHORT, 1, 1)]
        tags += [(273, LONG, 1, at), (278, LONG, 1, 24), (279, LONG, 1, plane.nbytes)]
        tags += [(51123, TEXT, 8, at + plane.nbytes)]
        listed = struct.pack("<H", 8) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        listed += struct.pack("<I", (at + plane.nbytes + 8) * (t < 2))
        out += listed.ljust(162, b"\0") + plane.tobytes() + b'{"a":1}\0'
    header = struct.pack("<9I", 240, 54773648, len(out), 0, 0, 0, 0, 2355492, len(summary))
    out += struct.pack("<II", 3453623, 3) + np.array(index, "<u4").tobytes()
    path.write_bytes(b"II*\0" + header + out[40:])


def test_the_positions_of_micro_manager_are_scenes(tmp_path, kept):
    paths = [tmp_path / f"a_MMStack_Pos{k}.ome.tif" for k in range(2)]
    for k, path in enumerate(paths):
        write_micro_manager(path, k, STACK[3 * k : 3 * k + 3])
    assert [scene.files for scene in scenes(paths[1])] == [(path.resolve(),) for path in paths]
    image = read(paths[0], scene=1)
    assert (image.axes, image.spacing) == ("TYX", {"Y": 0.5, "X": 0.5})
    np.testing.assert_array_equal(image.data, STACK[3:])


def test_a_plate_is_parsed_once(tmp_path, monkeypatch):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for well in range(12):
            file.write(PLANE + well, compression="zlib", metadata={"PhysicalSizeX": well + 1})
    assert len(scenes(tmp_path / "a.ome.tif")) == 12
    monkeypatch.delattr(tifffile, "TiffFile")
    with ThreadPoolExecutor(3) as pool:
        wells = list(pool.map(lambda k: read(tmp_path / "a.ome.tif", scene=k), range(12)))
    np.testing.assert_array_equal([well.data for well in wells], [PLANE + k for k in range(12)])
    assert [well.spacing["X"] for well in wells] == list(range(1, 13))


@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "rgb", "planarconfig": "separate", "rowsperstrip": 5},
        {"photometric": "minisblack", "tile": (2, 16, 16), "volumetric": True},
        {"photometric": "minisblack", "predictor": True, "byteorder": ">"},
    ],
    ids=["planar strips", "deep tiles", "predictor"],
)
def test_a_region_of_each_layout(tmp_path, options):
    volume = STACK.reshape(2, 3, 24, 32).astype(np.uint16) * 3
    tifffile.imwrite(tmp_path / "a.tif", volume, compression="zlib", **options)
    data = read(tmp_path / "a.tif", axes="TCYX", lazy=True).data
    np.testing.assert_array_equal(data[1, 1:, 4:21, 15:].compute(), volume[1, 1:, 4:21, 15:])


def test_pages_of_rgb_get_a_hint_that_fits(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([SLIDE[:9, :9]] * 5), metadata=None)
    with pytest.raises(UnknownAxes, match="ZYXC or TYXC"):
        read(tmp_path / "a.tif")


@pytest.mark.parametrize("mode", ["CMYK", "YCbCr"])
def test_other_colour_modes_become_rgb(tmp_path, mode):
    Pillow.fromarray(SLIDE[::8, ::8]).convert(mode).save(tmp_path / "a.tif")
    np.testing.assert_allclose(read(tmp_path / "a.tif").data, SLIDE[::8, ::8], atol=3)


def test_white_as_zero_and_a_turned_picture_are_told(tmp_path):
    turned = [(274, SHORT, 1, 6, True)]
    tifffile.imwrite(tmp_path / "a.tif", PLANE > 99, photometric="miniswhite", extratags=turned)
    rotation, negative = open_image(tmp_path / "a.tif").notes
    assert "orientation 6" in rotation
    assert "white as zero" in negative


def test_indexed_colours_are_told_but_for_a_ramp_or_a_mask(tmp_path):
    indices = PLANE.astype(np.uint8)
    ramp = np.outer([257, 100, 0], np.arange(256)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "ramp.tif", indices, colormap=ramp)
    mixed = np.random.default_rng(0).permutation(ramp, axis=1)
    tifffile.imwrite(tmp_path / "mixed.tif", indices, colormap=mixed)
    assert open_image(tmp_path / "ramp.tif").notes == ()
    assert "indexed colours" in open_image(tmp_path / "mixed.tif").notes[0]
    np.testing.assert_array_equal(read_mask(tmp_path / "mixed.tif").data, indices)
