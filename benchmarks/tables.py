"""`MultisetClassifier` beside a forest and nearest neighbours, on scikit-learn's bundled sets."""

import numpy as np
from common import print_table
from sklearn import datasets
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from napari_mmnn import MultisetClassifier

SETS = ("iris", "wine", "breast_cancer", "digits")
FEW, DRAWS = 3, 10


def few_of_each(kinds: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Splits that train on `FEW` rows of each class, and test on the rest."""
    rng, rows = np.random.default_rng(0), np.arange(len(kinds))
    drawn = [
        np.concatenate([rng.choice(rows[kinds == k], FEW, replace=False) for k in np.unique(kinds)])
        for _ in range(DRAWS)
    ]
    return [(own, np.setdiff1d(rows, own)) for own in drawn]


def main() -> None:
    table = []
    for name in SETS:
        rows, kinds = getattr(datasets, f"load_{name}")(return_X_y=True)
        cells = [name]
        folds = StratifiedKFold(5, shuffle=True, random_state=0)
        for splits, neighbours in ((folds, 5), (few_of_each(kinds), 1)):
            methods = (
                MultisetClassifier(),
                RandomForestClassifier(random_state=0),
                make_pipeline(StandardScaler(), KNeighborsClassifier(neighbours)),
            )
            scores = [cross_val_score(one, rows, kinds, cv=splits).mean() for one in methods]
            cells.append(" / ".join(f"{100 * score:.1f}" for score in scores))
        table.append(cells)
    print_table(["Multiset / forest / neighbours", "5 folds", f"{FEW} rows of each class"], table)


if __name__ == "__main__":
    main()
