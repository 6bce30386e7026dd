"""`plot`: any of the dock's plots, as a figure or a file."""

from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

from napari_mmnn._api.model import Model
from napari_mmnn._atomic import atomic_path
from napari_mmnn._errors import MmnnError
from napari_mmnn._inspection.landscape import Measure, landscape
from napari_mmnn._training.example import Example
from napari_mmnn._training.fit import as_examples

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Kind = Literal["network", "curve", "landscape", "level-sets", "surface", "neurons", "errors"]


def plot(
    model: Model,
    kind: Kind,
    path: str | PathLike[str] | None = None,
    *,
    example: Example | Iterable[Example] | None = None,
    weights: Sequence[Sequence[int]] | None = None,
    measure: Measure = "accuracy",
) -> "Figure":
    """Draw a matplotlib figure, and save it if `path` (.png or .svg) is given.

    Parameters
    ----------
    model : Model
    kind : str
        "network" and "curve" need the model alone. "neurons" needs an `example`'s image, and
        "errors" its gold standard too. "landscape", "level-sets" and "surface" need its points or
        gold standard.
    path : str or path, optional
    example : Example or iterable of Example, optional
    weights : two of (layer, neuron, input), each counted from 1
        The axes of a landscape. By default, the output's greatest and least weights.
    measure : "accuracy" or "objective"
        The height of a landscape: balanced accuracy at the best threshold, or the paper's ``A``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from skimage.data import coins
    >>> from napari_mmnn import Example, fit, plot
    >>> model = fit(Example(coins(), [[54, 335], [90, 300]], [1, 0]))
    >>> figure = plot(model, "network", "network.png")
    """
    from matplotlib.figure import Figure

    from napari_mmnn._inspection import charts, diagram, pictures

    if kind not in get_args(Kind) or measure not in get_args(Measure):
        raise MmnnError(
            f"Choose a plot from {', '.join(get_args(Kind))}, and a "
            "measure from accuracy, objective."
        )
    if example is None and kind not in ("network", "curve"):
        raise MmnnError(f"The plot {kind!r} needs an image: give an example.")
    examples = [] if example is None else as_examples(example)
    figure = Figure((6.4, 5), layout="constrained")
    if kind == "network":
        diagram.draw_network(figure, model.spec)
    elif kind == "curve":
        if not model.trajectories:
            raise MmnnError("This model was not trained in steps: give it a gold standard first.")
        charts.draw_curves(figure, [run.accuracy for run in model.trajectories])
    elif kind == "neurons":
        pictures.draw_neurons(figure, model, examples[0].view)
    elif kind == "errors":
        pictures.draw_errors(figure, model, examples[0])
    else:
        if any(len(weight) != 3 for weight in weights or ()):
            raise MmnnError("Name each weight by three numbers: its layer, neuron and input.")
        pair = [(layer - 1, neuron - 1, link - 1) for layer, neuron, link in weights or ()]
        views: dict[str, charts.View] = {
            "landscape": "heat map",
            "level-sets": "level sets",
            "surface": "surface",
        }
        charts.draw_landscape(figure, landscape(model, examples, pair, measure), views[kind])
    if path is not None:
        save_figure(figure, path)
    return figure


def save_figure(figure: "Figure", path: str | PathLike[str]) -> None:
    form = Path(path).suffix.lower().removeprefix(".")
    if form not in ("png", "svg"):
        raise MmnnError(f"Cannot tell the format of {path}: end the name in .png or .svg.")
    with atomic_path(path) as draft:
        figure.savefig(draft, format=form, dpi=150)
