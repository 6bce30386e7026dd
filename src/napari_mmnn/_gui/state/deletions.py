"""What the user is told when they delete a layer that the result depends on."""

from collections.abc import Iterator, Mapping

from napari_mmnn._gui.state.layer_choices import LayerChoices, LayerInfo, Role
from napari_mmnn._project.annotated_image import AnnotatedImage

_UNDO = "Press 'Undo' to bring them back."


def deletion_warnings(
    layers: LayerChoices, images: Mapping[str, AnnotatedImage], remaining: Mapping[str, LayerInfo]
) -> Iterator[str]:
    """`layers` and `images` are as they were, and `remaining` has the layers that are left."""
    gone = {id_: info.name for id_, info in layers.available.items() if id_ not in remaining}
    for image_id, group in layers.groups.items():
        image = images.get(image_id)
        if image is None:
            continue
        deleted = [gone[id_] for id_ in group.channels if id_ in gone]
        if len(deleted) == len(group.channels):
            if image.annotated and image.used and not group.sample:
                yield f"The image {image.name!r} was deleted: the model no longer learns from it."
            continue
        if deleted:
            yield (
                f"The channel {deleted[0]!r} was deleted, so it is no longer used or measured. To "
                "only hide a channel, click the eye beside its name."
            )
        for role, id_ in group.roles.items():
            if id_ in gone and (effect := _effect_of_losing(role, image)):
                yield f"The layer {gone[id_]!r} was deleted. {effect}"


def _effect_of_losing(role: Role, image: AnnotatedImage) -> str:
    """Empty if the layer held nothing."""
    if role == "prototypes" and (image.classes > 0).any():
        return f"Its clicks are no longer used. {_UNDO}"
    if role == "counter-prototypes" and (image.classes == 0).any():
        return f"Its clicks are no longer used. {_UNDO}"
    if role == "gold standard" and image.paint is not None:
        return f"Its strokes are no longer used. {_UNDO}"
    if role == "regions" and image.measured_in is not None:
        return "Counts and areas are now of the whole image."
    if role == "given objects" and image.given_objects is not None:
        return "Its objects are no longer the ones that are counted."
    return ""
