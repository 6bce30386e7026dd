from functools import cache

import pytest
from scenes import spots_example

from napari_mmnn import fit


@cache
def _fitted():
    return fit(spots_example())


@pytest.fixture
def model(mmnn):
    _fitted().save("m.json")
    return _fitted()


@pytest.fixture
def counter(mmnn):
    model = _fitted().with_objects(min_size=20)
    model.save("m.json")
    return model


@pytest.fixture
def predict(mmnn):
    """`mmnn predict` with the saved model, into the folder `out`."""
    return lambda *arguments: mmnn("predict", "m.json", *arguments, "-o", "out")
