"""Small synthetic CZI, ND2 and LIF files with known pixels, written from the formats' layouts."""

import struct
import zlib

import imagecodecs
import numpy as np

CZI_TYPES = {("u1", 1): 0, ("u2", 1): 1, ("f4", 1): 2, ("u1", 3): 3, ("u2", 3): 4}
CZI_MASK = bytes.fromhex("67eae3cbfc5b2b49a16aece378031448")


def czi_block(pixels, x=0, y=0, *, codec="none", scale=1, valid=None, order=None, **plane):
    """`pixels` is (Y, X) or RGB; `plane` has the other coordinates, such as C=1 or M=0."""
    height, width = pixels.shape[:2]
    bgr = np.ascontiguousarray(pixels[..., ::-1] if pixels.ndim == 3 else pixels)
    number, data = {
        "none": lambda: (0, bgr.tobytes()),
        "jpeg": lambda: (1, imagecodecs.jpeg8_encode(pixels, 100, subsampling="444")),
        "lzw": lambda: (2, imagecodecs.lzw_encode(bgr.tobytes())),
        "jpegxr": lambda: (4, imagecodecs.jpegxr_encode(pixels, 1.0)),
        "zstd": lambda: (5, imagecodecs.zstd_encode(bgr.tobytes())),
    }[codec]()
    spans = {"X": (x, width * scale, width), "Y": (y, height * scale, height)}
    spans |= {axis: (at, 1, 1) for axis, at in ({"C": 0} | plane).items()}
    mask = b""
    if valid is not None:
        bits = np.packbits(valid, axis=1)
        mask = struct.pack("<4I", width, height, 0, bits.shape[1]) + bits.tobytes()
        mask = CZI_MASK + struct.pack("<i", len(mask)) + mask
    kind = CZI_TYPES[pixels.dtype.str[1:], pixels.size // (height * width)]
    return kind, number, {axis: spans[axis] for axis in order or spans}, bytes(data), mask


def write_czi(path, blocks, metadata=""):
    def segment(name, body):
        body += bytes(-len(body) % 32)
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    out, entries = bytearray(544), []
    for kind, codec, spans, data, mask in blocks:
        entry = struct.pack("<2siqii6xi", b"DV", kind, len(out), 0, codec, len(spans))
        for axis, (start, size, stored) in spans.items():
            entry += struct.pack("<4siifi", axis.encode(), start, size, 0, stored)
        about = b""
        if mask:
            about = b"<METADATA><AttachmentSchema><DataFormat>CHUNKCONTAINER</DataFormat>"
            about += b"</AttachmentSchema></METADATA>"
        head = (struct.pack("<iiq", len(about), len(mask), len(data)) + entry).ljust(256, b"\0")
        out += segment(b"ZISRAWSUBBLOCK", head + about + data + mask)
        entries.append(entry)
    places = [len(out)]
    out += segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    places.append(len(out))
    xml = f"<ImageDocument><Metadata>{metadata}</Metadata></ImageDocument>".encode()
    out += segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
    out[:544] = segment(b"ZISRAWFILE", struct.pack("<ii44xqq", 1, 0, *places).ljust(512, b"\0"))
    path.write_bytes(out)
    return path


def _variant(name, value):
    """Nikon's binary form of nested, named values."""
    title = (name + "\0").encode("utf-16-le")
    kind = {bool: 1, int: 3, float: 6, str: 8, bytes: 9, dict: 11}[type(value)]
    head = struct.pack("<BB", kind, len(title) // 2) + title
    if isinstance(value, dict):
        body = b"".join(_variant(*item) for item in value.items())
        size = struct.pack("<IQ", len(value), len(head) + 12 + len(body))
        return head + size + body + bytes(8 * len(value))
    if isinstance(value, str):
        return head + (value + "\0").encode("utf-16-le")
    if isinstance(value, bytes):
        return head + struct.pack("<Q", len(value)) + value
    return head + struct.pack({1: "<?", 3: "<I", 6: "<d"}[kind], value)


def nd2_loop(axis, count, period=1000.0):
    """T, Z, P, or N for a time series in two phases."""
    timed = {"uiCount": count, "dStart": 0.0, "dPeriod": period, "dDuration": 0.0}
    phases = {"a": timed | {"uiCount": 1}, "b": timed | {"uiCount": count - 1}}
    points = {f"p{k}": {"dPosName": f"well {k}"} for k in range(count)}
    kind, about = {
        "T": (1, timed),
        "P": (2, {"Points": points}),
        "Z": (4, {"uiCount": count, "dZStep": 2.0, "dZHigh": 2.0 * count}),
        "N": (8, {"pPeriod": phases, "pPeriodValid": b"\1\1"}),
    }[axis]
    return {"eType": kind, "uLoopPars": about}


def write_nd2(path, frames, loops=(), *, names=("a",), times=None, zipped=False, padding=0):
    """`frames` are (Y, X, components) as stored, or None for one that was never taken."""
    height, width, components = frames[0].shape
    bits = 8 * frames[0].itemsize
    attributes = {"uiWidth": width, "uiHeight": height, "uiComp": components}
    attributes |= {"uiWidthBytes": frames[0][0].nbytes + padding, "uiSequenceCount": len(frames)}
    attributes |= {"uiBpcInMemory": bits, "uiBpcSignificant": bits, "eCompression": 2 - 2 * zipped}
    planes = {
        f"a{k}": {"sDescription": name, "uiColor": 255 << 8 * k, "uiModalityMask": 1}
        | {"uiCompCount": components // len(names), "pFluorescentProbe": {"m_sName": name}}
        for k, name in enumerate(names)
    }
    picture = {"bCalibrated": True, "dCalibration": 0.25}
    picture["sPicturePlanes"] = {"uiCount": len(names), "sPlaneNew": planes}
    chunks = {
        "ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        "ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
    }
    experiment = {}
    for loop in reversed(loops):
        experiment = loop | ({"ppNextLevelEx": {"a": experiment}} if experiment else {})
    if experiment:
        chunks["ImageMetadataLV!"] = _variant("SLxExperiment", experiment)
    for index, frame in enumerate(frames):
        if frame is not None:
            rows = b"".join(row.tobytes() + bytes(padding) for row in frame)
            stamp = struct.pack("<d", times[index] if times else 0)
            chunks[f"ImageDataSeq|{index}!"] = stamp + (zlib.compress(rows, 1) if zipped else rows)

    def chunk(name, data, room):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.ljust(room, b"\0") + data

    out = bytearray(chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32))
    index = b""
    for name, data in chunks.items():
        index += name.encode() + struct.pack("<QQ", len(out), len(data))
        out += chunk(name.encode(), data, 4072)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(out))
    path.write_bytes(out + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index, 32))
    return path


LIF_AXES = {"X": 1, "Y": 2, "Z": 3, "T": 4, "M": 10}


def lif_image(name, pixels, axes, *, step=1e-6, unit="m", tags=None, dyes=(), width=None):
    """`pixels` as stored, with C for channels. Rows are padded beyond `width`."""
    strides = dict(zip(axes, pixels.strides, strict=True))
    sizes = dict(zip(axes, pixels.shape, strict=True)) | ({"X": width} if width else {})
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tags[k] if tags else 0}" '
        f'Resolution="{8 * pixels.itemsize}" NameOfMeasuredQuantity="" Min="0" Max="255" Unit="" '
        f'LUTName="{["Green", "Magenta", "Gray"][k]}" IsLUTInverted="0" BitInc="0" '
        f'BytesInc="{k * strides.get("C", 0)}">'
        + (
            f"<ChannelProperty><Key>DyeName</Key><Value>{dyes[k]}</Value></ChannelProperty>"
            if dyes
            else ""
        )
        + "</ChannelDescription>"
        for k in range(sizes.get("C", 1))
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{LIF_AXES[axis]}" NumberOfElements="{sizes[axis]}" '
        f'Origin="0" Length="{(sizes[axis] - 1) * step * (3 if axis == "Z" else 1)}" '
        f'Unit="{"s" if axis == "T" else unit}" BitInc="0" BytesInc="{strides[axis]}"/>'
        for axis in reversed(axes.replace("C", ""))
    )
    about = f"<Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions>"
    return name, about, pixels.tobytes()


def write_lif(path, images):
    def text(value):
        return struct.pack("<BI", 42, len(value)) + value.encode("utf-16-le")

    elements, blocks = "", b""
    for k, (name, about, data) in enumerate(images):
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription>{about}</ImageDescription>'
            f'</Image></Data><Memory Size="{len(data)}" MemoryBlockID="MemBlock_{k}"/>'
            "<Children/></Element>"
        )
        head = struct.pack("<BQ", 42, len(data)) + text(f"MemBlock_{k}")
        blocks += struct.pack("<II", 112, len(head)) + head + data
    head = text(
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    path.write_bytes(struct.pack("<II", 112, len(head)) + head + blocks)
    return path
