"""Which channels of an image a model reads: by name where there are names, else by position."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.channels import some_channels
from napari_mmnn._image.colour_modes import in_colour_mode
from napari_mmnn._image.view import Image
from napari_mmnn._model.spec import Inputs, ModelSpec


class _Match(NamedTuple):
    """The image's channels in the model's order, and a warning if that was a guess."""

    channels: tuple[int, ...]
    warning: str = ""


def inputs_of(image: Image, wanted: Sequence[int | str] = ()) -> Inputs:
    """Describes a training image. `wanted` holds names, or numbers from 0; none stands for all."""
    chosen = {_channel_number(channel, image) for channel in wanted}
    return Inputs(
        axes=image.axes,
        unit=image.unit,
        channel_count=image.channel_count,
        channel_names=image.channels,
        chosen=tuple(sorted(chosen)) if 0 < len(chosen) < image.channel_count else None,
    )


def model_input(spec: ModelSpec, image: Image) -> Image:
    """The channels that the model reads, in its order. Choosing twice changes nothing."""
    is_early_model = spec.trained_on is None
    if image.stored_offset and is_early_model and spec.features.intensity.dtype == "uint16":
        # Models before format 3 learned the numbers that the file stores, and still need those.
        stored = (image.data.astype("int32") + image.stored_offset).astype("uint16")
        image = replace(image, data=stored, stored_offset=0, content=None)
    return chosen_channels(_trained_inputs(spec), image)


def chosen_channels(inputs: Inputs, image: Image) -> Image:
    if image.chosen_by == inputs:
        return image
    image = in_colour_mode(image, inputs.channel_count or image.channel_count)
    return replace(some_channels(image, _match(inputs, image).channels), chosen_by=inputs)


def channel_warning(spec: ModelSpec, image: Image) -> str:
    """A warning if the channels were matched by position, though the model knows their names."""
    inputs = _trained_inputs(spec)
    names = inputs.channel_names
    if len(names) != image.channel_count or image.chosen_by == inputs:
        return ""
    if not image.channels and len(names) > 1:
        return (
            f"The image's channels have no names, and were taken to be {_listed(names)} as in "
            "training: check their order."
        )
    return _match(inputs, image).warning


def _channel_number(channel: int | str, image: Image) -> int:
    numbers = _channels_named(channel, image.channels) if isinstance(channel, str) else [channel]
    if not numbers and str(channel).isdecimal():
        numbers = [int(channel)]
    if len(numbers) > 1:
        raise MmnnError(f"Several channels are named {channel!r}: choose by number, from 0.")
    if not numbers or not 0 <= numbers[0] < image.channel_count:
        names = f", or from {_listed(image.channels)}" if image.channels else ""
        raise MmnnError(
            f"The image has no channel {channel!r}: choose a number from 0 to "
            f"{image.channel_count - 1}{names}."
        )
    return numbers[0]


def _trained_inputs(spec: ModelSpec) -> Inputs:
    """A model of format 1 recorded only the number of channels, with its features."""
    if spec.inputs.channel_count:
        return spec.inputs
    return spec.inputs.changed(channel_count=spec.features.intensity.channels)


def _match(inputs: Inputs, image: Image) -> _Match:
    names = inputs.channel_names
    count = inputs.channel_count or image.channel_count
    chosen = inputs.chosen or tuple(range(count))
    if not (names and image.channels) or tuple(image.channels) == names:
        _check_channel_count(count, image)
        return _Match(chosen)

    candidates = [_channels_named(names[c], image.channels) for c in chosen]
    by_name = tuple(numbers[0] for numbers in candidates if len(numbers) == 1)
    if len(set(by_name)) == len(chosen):
        return _Match(by_name)

    difference = (
        f"The model reads the channel(s) {_listed([names[c] for c in chosen])} and the image has "
        f"{_listed(image.channels)}"
    )
    # A known name at another position shows that positions cannot be trusted either.
    positions = [_channels_named(name, image.channels) for name in names]
    moved = any(numbers and c not in numbers for c, numbers in enumerate(positions))
    if moved or image.channel_count != count:
        raise MmnnError(f"{difference}: rename the channels, or train on an image like this one.")
    return _Match(chosen, f"{difference}: they were matched by position, so check that they agree.")


def _check_channel_count(count: int, image: Image) -> None:
    may_be_rgba = image.channel_count == 4 and image.axes[-1] == "C" and not image.channels
    if count == 3 and may_be_rgba:
        raise MmnnError(
            "The model was trained on 3 channel(s) and the image has 4. If the last is alpha, "
            "some pixels are transparent: save the picture without transparency."
        )
    if image.channel_count != count:
        raise MmnnError(
            f"The model was trained on {count} channel(s) and the image has "
            f"{image.channel_count} (axes {image.axes}). With different numbers of channels "
            "they cannot be matched: check the axes, or train on an image like this one."
        )


def _channels_named(name: str, names: Sequence[str]) -> list[int]:
    """The channels with this name; failing that, with this name in any case and spacing."""
    exact = [c for c, other in enumerate(names) if other == name]
    loose = name.strip().casefold()
    return exact or [c for c, other in enumerate(names) if other.strip().casefold() == loose]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))
