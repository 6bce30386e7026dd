"""A record of the annotations that a model was trained on."""

from pydantic import NonNegativeInt

from napari_mmnn._schema import Schema


class TrainedOn(Schema):
    """What the user gave, summed over the training images. Prediction does not read it.

    These are the user's annotations, not the network's neurons: training may keep only some
    of many clicks, and it picks prototypes of its own from paint.
    """

    images: NonNegativeInt = 0
    clicks: NonNegativeInt = 0
    # Connected patches of paint, in images that are only partly painted, and their pixels.
    strokes: NonNegativeInt = 0
    painted_pixels: NonNegativeInt = 0
    # Images in which every pixel has a class.
    masks: NonNegativeInt = 0
    # Objects whose outlines taught the model to split. They count as neither strokes nor masks.
    outlines: NonNegativeInt = 0
    # Answers that improved the model: pixels of spot checks, and frames of count checks.
    spot_check_answers: NonNegativeInt = 0
    count_check_frames: NonNegativeInt = 0
