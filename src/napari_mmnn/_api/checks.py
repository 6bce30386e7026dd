"""The results of `Model.spot_check` and `Model.count_check`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from napari_mmnn._api.model import Model


@dataclass(frozen=True, eq=False)
class SpotCheck:
    """What `Model.spot_check` gives.

    Attributes
    ----------
    areas : pandas.DataFrame
        A row for each `region`, time point and `class`: the corrected `fraction`, its 95 %
        interval from `low` to `high`, and the same as calibrated sizes.
    pooled : pandas.DataFrame
        The fractions of all time points together.
    answers : tuple
        Each pixel that was asked about, with its class or None.
    model : Model
        A copy that has learned from the answers.
    """

    areas: "pd.DataFrame"
    pooled: "pd.DataFrame"
    answers: tuple[tuple[tuple[int, ...], int | None], ...]
    model: "Model"


@dataclass(frozen=True, eq=False)
class CountCheck:
    """What `Model.count_check` gives.

    Attributes
    ----------
    counts : pandas.DataFrame
        A row for each `region`, time point and `class`: the corrected number of `objects`, and
        its 95 % interval from `low` to `high`. Answers by class of object add a row for each
        `object class`. With several classes there is each one's `share`, from `share low` to
        `share high`.
    pooled : pandas.DataFrame
        The same for all time points together.
    exact : bool
        Whether the frames covered everything, so that every object was marked.
    model : Model
        A copy that has learned from the answers. Another tool's objects teach it nothing.
    """

    counts: "pd.DataFrame"
    pooled: "pd.DataFrame"
    exact: bool
    model: "Model"
