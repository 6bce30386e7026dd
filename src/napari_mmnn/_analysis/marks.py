"""All that the user gave for one image, apart from what trains the model."""

from dataclasses import dataclass, field

from napari_mmnn._objects.corrections import Corrections


@dataclass(frozen=True, eq=False)
class Marks:
    """What an analysis takes into account besides the model and the pixels.

    Arrays may be of any kind that `label_array` takes, and are checked when they are first used.

    Attributes
    ----------
    regions
        Where to measure, in any form that `as_regions` takes. None stands for the whole image.
    corrections
        Paint and edits of single objects, which overrule the model.
    labels
        Class ids that stand in for the model's prediction.
    instances
        Object ids from another tool, which stand in for the objects that the model finds.
    intensities
        Another image on the same grid, whose channels are measured in place of the image's.
    """

    regions: object = None
    corrections: Corrections = field(default_factory=Corrections)
    labels: object = None
    instances: object = None
    intensities: object = None
