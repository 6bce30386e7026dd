"""What the dock tells the user: a problem if there is one, and otherwise the next step."""

from napari_mmnn._gui.state.dock_state import DockState
from napari_mmnn._gui.state.maps import OBJECTS, SEGMENTATION
from napari_mmnn._gui.state.viewport import is_huge
from napari_mmnn._notices import texts

_FROM_OTHERS = (
    "This result comes from the images ticked under Click. If this one is unrelated, untick them "
    "or start a New project under Files."
)
_TOOL_HINTS = {
    "add": "Click in the middle of an object that was missed.",
    "remove": "Click on a false object.",
    "split": "Click on an object that is really two.",
    "merge": "Click where two parts of one object meet.",
    "cut": "Drag a line across the object.",
    "classify": "Click on a few objects of each kind.",
    "region": "Drag to draw a region, then press 'Measure'. For a polygon, click each corner.",
}


def next_step(state: DockState) -> tuple[str, bool]:
    """A sentence or two, and whether they tell of a problem."""
    if state.status.notice:
        return state.status.notice, state.status.is_error
    if problem := _problem(state):
        return problem, True
    return _hint(state), False


def _problem(state: DockState) -> str:
    training = state.training
    summary = state.inspection.summary.value
    stale = ""
    if training.out_of_date and not (training.worker.job or state.check.asking):
        stale = "The result is out of date: press 'Segment' on the Click tab."
    stopped = state.display.worker.problem
    return (
        state.annotations.blocked
        or training.worker.problem
        or state.unsuited
        or (stopped and f"{stopped} The result is incomplete; 'Segment' starts again.")
        or stale
        or state.status.hidden_by
        or state.annotations.warning
        or " ".join(training.warnings)
        or " ".join(texts(summary.warnings) if summary else ())
    )


def _hint(state: DockState) -> str:
    training = state.training
    annotations = state.annotations
    tool = state.view.tool
    annotated = annotations.image
    model = training.model
    picture = state.display.pictures.get(SEGMENTATION)
    if session := state.count_check.session:
        return session.marking.instructions
    if state.check.asking:
        return "What is at the marked pixel? Answer with a key. The result is hidden meanwhile."
    if annotated is None:
        what = "The model is ready. Open an image to apply it to" if model else "Open an image"
        return f"{what}, or try File > Open Sample > MMNN."
    if training.worker.job and state.warming.job:
        return "Getting ready. This is slow only the first time after installing."
    if tool in _TOOL_HINTS:
        return _TOOL_HINTS[tool]
    if model is None:
        return (
            "Click on something that you want."
            if tool
            else "Press 'Prototype', then click on something that you want."
        )
    if model.spec.stopped:
        return (
            "Training was stopped, and the best weights so far are shown. 'Segment' starts again."
        )
    if training.origin == "opened":
        return "This is the opened model. A click starts a new one in its place."
    if not annotated.annotated:
        return _FROM_OTHERS
    if not any(0 in x.classes or x.gold("unknown") for x in annotations.project.annotated):
        return "Now press 'Counter-prototype' (Q), and click on something that you do not want."
    if picture and picture.preview:
        return "This is a coarse preview, which is being refined. Zoom in to judge it."
    if state.check.estimate.value and tool is None:
        return (
            "The area is checked. Press 'Spot check' again for a narrower interval, or export it."
        )
    if annotated.corrections.fixed is not None:
        if annotated.corrections.unlearned:
            return "Press 'Train on outlines' again, so that the model learns the new corrections."
        return "This image keeps the outlines that you trained on, until 'Clear corrections'."
    if state.display.result == OBJECTS:
        return (
            "If many objects are wrong, add clicks. Then correct single objects, and "
            "press 'Train on outlines'."
        )
    part = "Only the part in view is segmented. " if is_huge(annotated.image) else ""
    return f"{part}Click where the result is wrong. When it is right, go on to Count or Area."
