"""Which channels of an image a model reads: by name where there are names, else by position."""

from collections.abc import Sequence
from dataclasses import replace

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.channels import some_channels
from napari_mmnn._image.colour_modes import in_colour_mode
from napari_mmnn._image.view import Image
from napari_mmnn._model.spec import Inputs, ModelSpec


def inputs_of(image: Image, wanted: Sequence[int | str] = ()) -> Inputs:
    """Of a training image. `wanted` holds names, or numbers from 0; none stands for all."""
    count, chosen = image.channel_count, set()
    for one in wanted:
        found = _named(one, image.channels) if isinstance(one, str) else [one]
        if not found and str(one).isdecimal():
            found = [int(one)]
        if len(found) > 1:
            raise MmnnError(f"Several channels are named {one!r}: choose by number, from 0.")
        if not found or not 0 <= found[0] < count:
            names = f", or from {_listed(image.channels)}" if image.channels else ""
            raise MmnnError(
                f"The image has no channel {one!r}: choose a number from 0 to {count - 1}{names}."
            )
        chosen.add(found[0])
    return Inputs(
        axes=image.axes,
        unit=image.unit,
        channel_count=count,
        channel_names=image.channels,
        chosen=tuple(sorted(chosen)) if 0 < len(chosen) < count else None,
    )


def model_input(spec: ModelSpec, image: Image) -> Image:
    """The channels that the model reads, in its order. Choosing twice changes nothing."""
    return chosen_channels(_known(spec), image)


def chosen_channels(inputs: Inputs, image: Image) -> Image:
    if image.chosen_by == inputs:
        return image
    image = in_colour_mode(image, inputs.channel_count or image.channel_count)
    return replace(some_channels(image, _match(inputs, image)[0]), chosen_by=inputs)


def channel_doubt(spec: ModelSpec, image: Image) -> str:
    """A warning if the channels were matched by position, though the model knows their names."""
    inputs = _known(spec)
    names = inputs.channel_names
    if len(names) != image.channel_count or image.chosen_by == inputs:
        return ""
    if not image.channels and len(names) > 1:
        return (
            f"The image's channels have no names, and were taken to be {_listed(names)} as in "
            "training: check their order."
        )
    return _match(inputs, image)[1]


def _known(spec: ModelSpec) -> Inputs:
    """Models of the first release recorded only the number of channels, in their recipe."""
    if spec.inputs.channel_count:
        return spec.inputs
    return spec.inputs.changed(channel_count=spec.features.intensity.channels)


def _match(inputs: Inputs, image: Image) -> tuple[tuple[int, ...], str]:
    names, count = inputs.channel_names, inputs.channel_count or image.channel_count
    chosen = inputs.chosen or tuple(range(count))
    if not (names and image.channels) or tuple(image.channels) == names:
        if (count, image.channel_count, image.axes[-1], image.channels) == (3, 4, "C", ()):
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
        return chosen, ""
    found = [_named(names[c], image.channels) for c in chosen]
    if all(len(places) == 1 for places in found) and len({p[0] for p in found}) == len(found):
        return tuple(places[0] for places in found), ""
    difference = (
        f"The model reads the channel(s) {_listed([names[c] for c in chosen])} and the image has "
        f"{_listed(image.channels)}"
    )
    # A known name in another place shows that positions cannot be trusted either.
    moved = any(
        (places := _named(name, image.channels)) and c not in places for c, name in enumerate(names)
    )
    if moved or image.channel_count != count:
        raise MmnnError(f"{difference}: rename the channels, or train on an image like this one.")
    return chosen, f"{difference}: they were matched by position, so check that they agree."


def _named(name: str, names: Sequence[str]) -> list[int]:
    exact = [c for c, own in enumerate(names) if own == name]
    loose = name.strip().casefold()
    return exact or [c for c, own in enumerate(names) if own.strip().casefold() == loose]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))
