import numpy as np
import pytest

from napari_mmnn._image.sparse import SparseArray


@pytest.mark.parametrize("seed", range(4))
def test_it_reads_and_writes_as_numpy_does(seed):
    rng, shape = np.random.default_rng(seed), (3, 600, 300)
    sparse, dense = SparseArray(shape, np.uint16), np.zeros(shape, np.uint16)

    def index():
        if rng.random() < 0.3:
            return tuple(rng.integers(0, size, 20) for size in shape)
        return tuple(
            int(rng.integers(size))
            if rng.random() < 0.3
            else slice(*rng.integers(-size, size + 9, 2), rng.choice([1, 1, 3, -2]))
            for size in shape
        )

    for _ in range(60):
        at, value = index(), rng.integers(3)
        sparse[at] = dense[at] = value
        at = index()
        assert np.array_equal(sparse[at], dense[at])
    assert np.array_equal(np.asarray(sparse), dense)
    assert np.array_equal(np.asarray(SparseArray.of(dense)), dense)


def test_a_copy_keeps_its_values_and_erased_tiles_are_dropped():
    sparse = SparseArray((10**6, 10**6), np.uint8)
    sparse[500_000:500_002, 255:257] = 7
    before = sparse.copy()
    sparse[500_000:500_002, 255:257] = 0
    assert sparse.blank and sparse.version != before.version
    assert [int(values.sum()) for _, values in before.blocks()] == [14, 14]


def test_the_saved_form_and_the_digest_depend_on_the_values_alone():
    dense = np.zeros((2, 300, 520), np.uint16)
    dense[1, 250:290, 500:] = np.arange(20)
    sparse = SparseArray.of(dense, like=SparseArray.of(dense + 1))
    again = SparseArray.from_saved(**sparse.to_saved())
    assert np.array_equal(np.asarray(again), dense)
    assert again.digest() == sparse.digest() != SparseArray.of(dense[::-1]).digest()
