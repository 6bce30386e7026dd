"""Finding, downloading and reading the transformer's weights.

Only `download` uses the network. A model knows its weights by their checksum, so it runs wherever
a copy of them can be found.
"""

import contextlib
import hashlib
import io
import os
import socket
import sys
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import platformdirs

from napari_mmnn._atomic import write_text
from napari_mmnn._errors import Cancelled, MmnnError
from napari_mmnn._features.dinov2.transformer import Transformer, layout_problem
from napari_mmnn._image.tiles import Progress
from napari_mmnn._paths import typed_path

NAME = "dinov2"  # as a value of the setting `network`
REPOSITORY = "facebook/dinov2-with-registers-small"
REVISION = "0d9846e56b43a21fa46d7f3f5070f0506a5795a9"
FILE_NAME = "model.safetensors"
CHECKSUM = "78e7f952c5af83cf6da38f08ff52b062bbe00c1adf39c4c7e0361969f27abae7"  # SHA-256
SIZE = 88_256_200  # bytes
FOLDER_VARIABLE = "MMNN_DINOV2"
DESCRIPTION = f"{REPOSITORY} from huggingface.co ({SIZE / 2**20:.0f} MiB, licence Apache-2.0)"
_MOST_BYTES = 2**31
_WITHOUT_INTERNET = (
    "Without internet, run `mmnn download FOLDER` on another computer and copy that folder here. "
    f"Then choose it in the dock, or set the environment variable {FOLDER_VARIABLE} to it."
)


class WeightsFile(NamedTuple):
    path: Path
    checksum: str

    def transformer(self) -> Transformer:
        return _read_transformer(self.path, self.checksum)


def is_dinov2(network: str | None) -> bool:
    """Whether this value of the setting `network` is the name, a folder, or the file in one."""
    if not network:
        return False
    is_file = network.lower().endswith(".safetensors")
    return network.lower() == NAME or is_file or typed_path(network).is_dir()


def download_if_named(network: str | None) -> None:
    """To give the name in Python or on the command line is to ask for the published weights."""
    if network and network.lower() == NAME and not find(CHECKSUM):
        download()


def weights_for(network: str) -> WeightsFile:
    """The weights that a value of the setting `network` stands for."""
    if network.lower() == NAME:
        return require(CHECKSUM, None)
    path = _file_in(network)
    if not path.is_file():
        raise MmnnError(
            f"There is no {path.name} in {path.parent}: choose the folder that holds DINOv2's "
            "weights. `mmnn download FOLDER` makes one."
        )
    file = WeightsFile(path, _checksum(path))
    file.transformer()  # refuses a file that holds something else
    return file


def find(checksum: str, folder: str | None = None) -> WeightsFile | None:
    """The first copy with this checksum on this computer. `folder` is tried first."""
    for path in _copies(folder):
        with contextlib.suppress(MmnnError):  # another copy may be readable
            if _checksum(path) == checksum:
                return WeightsFile(path, checksum)
    return None


def require(checksum: str, folder: str | None) -> WeightsFile:
    """`find`, or an error. It names the computer, which may be one of a cluster's workers."""
    if file := find(checksum, folder):
        return file
    if other := next(_copies(folder), None):
        cause = f"{other} is damaged or holds other weights (its checksum differs)"
    else:
        cause = f"they are not in {folder}" if folder else "they have not been downloaded"
    if checksum == CHECKSUM:
        remedy = f"Run `mmnn download` there. {_WITHOUT_INTERNET}"
    else:
        remedy = (
            f"Copy their folder there, and set the environment variable {FOLDER_VARIABLE} to it."
        )
    raise MmnnError(
        f"The model needs DINOv2's weights, and on the computer {socket.gethostname()} {cause}. "
        f"{remedy}"
    )


def remember_folder(folder: Path) -> None:
    """From now on, every model that needs the weights in this folder finds them."""
    with contextlib.suppress(MmnnError, OSError):  # a model that is trained with it names it too
        write_text(_remembered_folder_file(), str(folder.absolute()))


def download(progress: Progress | None = None) -> WeightsFile:
    """Fetch the published weights into Hugging Face's cache.

    `progress` gets bytes. Without it, the size, the licence and a bar go to standard error.
    """
    from huggingface_hub import hf_hub_download
    from tqdm import tqdm

    class Reporter(tqdm):
        """The library reports to a progress bar. This one draws nothing, and passes it on."""

        def __init__(self, initial: int = 0, **_: object) -> None:
            super().__init__(file=io.StringIO(), disable=True)
            self.received = initial

        def update(self, n: float | None = 1) -> None:
            self.received += int(n or 0)
            if progress:
                progress(min(self.received, SIZE), SIZE)

    if progress is None:
        print(f"Downloading {DESCRIPTION}. This is needed once.", file=sys.stderr)
    try:
        name = hf_hub_download(
            REPOSITORY,
            FILE_NAME,
            revision=REVISION,
            force_download=_cached_file() is not None,  # a copy that is there is damaged
            tqdm_class=Reporter if progress else None,
        )
    except Cancelled:
        raise
    except Exception as error:  # the errors of the library and of its transports share no base
        cause = " ".join(str(error.__cause__ or error).split())[:120] or type(error).__name__
        raise MmnnError(
            f"DINOv2 could not be downloaded ({cause}). Check the internet connection and the free "
            f"disk space, and try again. {_WITHOUT_INTERNET}"
        ) from None
    if _checksum(Path(name)) != CHECKSUM:
        raise MmnnError("The download of DINOv2 is damaged (its checksum differs): try again.")
    return WeightsFile(Path(name), CHECKSUM)


def _copies(folder: str | None) -> Iterator[Path]:
    """The files that may hold the weights. `NAME` is a folder in the current one."""
    for place in folder, os.environ.get(FOLDER_VARIABLE), _remembered_folder(), NAME:
        if place and os.path.isfile(_file_in(place)):  # noqa: PTH113  it never raises
            yield _file_in(place)
    if cached := _cached_file():
        yield cached


def _file_in(place: str) -> Path:
    path = typed_path(place).absolute()
    return path if path.suffix.lower() == ".safetensors" else path / FILE_NAME


def _cached_file() -> Path | None:
    from huggingface_hub import try_to_load_from_cache

    name = try_to_load_from_cache(REPOSITORY, FILE_NAME, revision=REVISION)
    return Path(name) if isinstance(name, str) else None


def _remembered_folder_file() -> Path:
    return platformdirs.user_config_path("napari-mmnn") / "dinov2-folder.txt"


def _remembered_folder() -> str | None:
    try:
        return _remembered_folder_file().read_text(encoding="utf-8").strip()
    except (OSError, ValueError):
        return None


def _checksum(path: Path) -> str:
    """The file is read again only if it has changed."""
    try:
        status = path.stat()
        if status.st_size > _MOST_BYTES:
            raise MmnnError(f"{path} is past the limit of 2 GiB: use the weights of {REPOSITORY}.")
        return _read_checksum(path, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    except OSError as error:
        raise MmnnError(f"Cannot read {path} ({error.strerror}): check its permissions.") from None


@lru_cache(maxsize=16)
def _read_checksum(path: Path, _version: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@lru_cache(maxsize=1)
def _read_transformer(path: Path, _checksum: str) -> Transformer:
    from safetensors.numpy import load_file

    try:
        stored = load_file(path)
        tensors = {name: values.astype(np.float32, copy=False) for name, values in stored.items()}
        problem = layout_problem(tensors)
    except Exception as error:  # a damaged header, an unknown number format, a file that is gone
        problem = str(error)[:120]
    if problem:
        raise MmnnError(
            f"{path} is damaged or is not DINOv2 with registers ({problem}): use the weights of "
            f"{REPOSITORY}. `mmnn download FOLDER` fetches them."
        )
    return Transformer(tensors)
