"""The model file: versioned JSON."""

import json
import re
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from napari_mmnn._atomic import write_text
from napari_mmnn._errors import MmnnError
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._schema import first_problem

FORMAT = "napari-mmnn model"
# Each version only adds fields, whose defaults compute what the earlier versions did. So an
# earlier file is migrated by validating it. Version 3 adds `trained_on`, which is then unknown.
VERSION = 3
MAX_BYTES = 256 * 2**20


def save_spec(spec: ModelSpec, path: str | PathLike[str]) -> None:
    write_text(path, readable_json(to_document(spec)))


def load_spec(path: str | PathLike[str]) -> ModelSpec:
    return from_document(read_json(Path(path), "model"), str(path))


def to_document(spec: ModelSpec) -> dict[str, Any]:
    return {"format": FORMAT, "version": VERSION, **spec.model_dump(mode="json")}


def from_document(document: Any, name: str) -> ModelSpec:
    content = versioned_content(document, name, FORMAT, VERSION)
    try:
        return ModelSpec.model_validate(content)
    except ValidationError as error:
        problem = first_problem(error)
        raise MmnnError(
            f"{name} is damaged ({problem[0].lower()}{problem[1:]}): restore it or train again."
        ) from None


def versioned_content(document: Any, name: str, kind: str, newest: int) -> dict[str, Any]:
    """The document without its format and version, once those are known to be right."""
    if not isinstance(document, dict) or document.get("format") != kind:
        raise MmnnError(f"{name} is not a {kind}: choose a file that was saved as one.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise MmnnError(f"{name} is damaged (it has no valid version): restore it from a copy.")
    if version > newest:
        raise MmnnError(
            f"{name} has format version {version}, and this release reads up to {newest}: "
            "upgrade napari-mmnn."
        )
    return {key: value for key, value in document.items() if key not in ("format", "version")}


def read_json(path: Path, what: str) -> Any:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise MmnnError(
                f"{path} is past the limit of {MAX_BYTES >> 20} MiB for a {what}: "
                "check that it is the right file."
            )
        content = path.read_bytes()
    except OSError as error:
        raise MmnnError(f"Cannot read {path} ({error.strerror}): check the path.") from None
    try:
        return json.loads(content)
    except (ValueError, RecursionError):
        raise MmnnError(
            f"{path} is damaged or is no {what} (it is not valid JSON): restore it from a copy."
        ) from None


def readable_json(document: Any) -> str:
    """Indented, with each list of numbers on one line."""
    text = json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False)
    # A line break cannot occur inside a JSON string, so users' text is never matched.
    numbers = re.compile(r"\[\n[-+\d.e,\s]+\]")
    return numbers.sub(lambda match: "[" + " ".join(match[0][1:-1].split()) + "]", text) + "\n"
