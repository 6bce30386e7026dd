"""`MultisetClassifier`: the network that classes objects, as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from napari_mmnn._errors import MmnnError
from napari_mmnn._model.table_network import MOST_EXAMPLES, RIDGE, STRICTNESS, learn_table
from napari_mmnn._network.layers import MAX_NEURONS

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "MultisetClassifier needs scikit-learn 1.6 or later: run pip install scikit-learn."
    ) from error

_SHARPNESS = 6.0  # log odds for each unit of score


class MultisetClassifier(ClassifierMixin, BaseEstimator):
    """Classify the rows of a table with multiset neurons.

    Each training row is a neuron that gives its coincidence similarity to a new row, and a second
    layer weighs these. Columns need no scaling, and NaN is taken as a usual value.

    Parameters
    ----------
    strictness : float
        The paper's ``D``. The higher it is, the more a neuron answers only to rows like its own.
    ridge : float
        How far the second layer may depart from the training rows' classes, above 0.
    max_examples : int
        With more training rows than this, only so many become neurons. All are still learned from.

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted.
    examples_ : ndarray
        The training rows that have a neuron.
    feature_importances_ : ndarray
        Each column's gain. They sum to 1.

    Examples
    --------
    >>> from napari_mmnn import MultisetClassifier
    >>> rows, kinds = [[1, 9], [2, 8], [7, 1], [8, 3]], ["blue", "blue", "brown", "brown"]
    >>> classifier = MultisetClassifier().fit(rows, kinds)
    >>> classifier.predict([[7, 2]]).tolist(), classifier.deciding_examples([[7, 1]]).tolist()
    (['brown'], [2])
    """

    def __init__(
        self,
        strictness: float = STRICTNESS,
        ridge: float = RIDGE,
        max_examples: int = MOST_EXAMPLES,
    ) -> None:
        self.strictness, self.ridge, self.max_examples = strictness, ridge, max_examples

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Learn from rows and their classes.

        Parameters
        ----------
        X : (rows, columns) array_like
        y : (rows,) array_like

        Returns
        -------
        MultisetClassifier
            Itself.
        """
        if not (0 < self.strictness <= 100 and self.ridge > 0):
            raise MmnnError("Give a strictness above 0 and up to 100, and a ridge above 0.")
        if not 1 <= self.max_examples <= MAX_NEURONS:
            raise MmnnError(f"Give a max_examples from 1 to {MAX_NEURONS:,}.")
        rows, labels = validate_data(self, X, y, dtype=float, ensure_all_finite="allow-nan")
        check_classification_targets(labels)
        self.classes_, classes = np.unique(labels, return_inverse=True)
        self.network_, self.examples_ = learn_table(
            rows, classes, rows, self.strictness, self.ridge, int(self.max_examples)
        )
        self.feature_importances_ = self.network_.network[0].scales[0].reshape(2, -1).sum(axis=0)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The class of each row.

        Parameters
        ----------
        X : (rows, columns) array_like

        Returns
        -------
        (rows,) ndarray
        """
        best = self._decide(X)[0].argmax(axis=1)
        return np.asarray(self.classes_[best])

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """The outputs as shares that sum to 1. They rank well, but are not calibrated.

        Parameters
        ----------
        X : (rows, columns) array_like

        Returns
        -------
        (rows, classes) ndarray
        """
        return np.asarray(softmax(_SHARPNESS * self._decide(X)[0], axis=1))

    def deciding_examples(self, X: ArrayLike) -> np.ndarray:
        """For each row, the training row of the predicted class that is most like it.

        Parameters
        ----------
        X : (rows, columns) array_like

        Returns
        -------
        (rows,) ndarray of int
        """
        neurons = self._decide(X)[1]
        return np.asarray(self.examples_[neurons])

    def _decide(self, X: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        check_is_fitted(self)
        rows = validate_data(self, X, reset=False, dtype=float, ensure_all_finite="allow-nan")
        return self.network_.decide(rows)
