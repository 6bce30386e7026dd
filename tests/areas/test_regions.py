"""Shapes against matplotlib's geometry and formulas worked by hand."""

import numpy as np
import pytest
from matplotlib.path import Path

from napari_mmnn import MmnnError
from napari_mmnn._areas.regions import Shape, as_regions
from napari_mmnn._image.tiles import tiles
from napari_mmnn._image.view import as_image

PLANE = as_image(np.zeros((60, 70)))
CENTRES = np.indices((60, 70)).reshape(2, -1).T


def rectangle(name, top, left, bottom, right, **more):
    corners = [(top, left), (top, right), (bottom, right), (bottom, left)]
    return Shape(name=name, vertices=corners, **more)


def drawn(*shapes, image=PLANE):
    return np.squeeze(as_regions(shapes, image).ids(image.whole))


@pytest.mark.parametrize("seed", range(8))
def test_a_polygon_holds_the_centres_inside_it_whatever_the_tiles(seed):
    vertices = np.random.default_rng(seed).uniform(-20, 90, (9, 2))
    regions = as_regions({"any": vertices}, PLANE)
    tiled = np.zeros(PLANE.grid, int)
    for box in tiles(PLANE.whole, (1, 1, 17, 23)):
        tiled[box] = regions.ids(box)
    assert (tiled.ravel() == Path(vertices).contains_points(CENTRES)).all()
    assert (regions.at(PLANE.to_grid(CENTRES + 0.3)) == tiled.ravel()).all()


def test_shapes_that_share_an_edge_share_no_pixel_and_lose_none():
    upper = Shape(name="a", vertices=[(0, 0), (0, 30), (20, 30)])
    lower = Shape(name="b", vertices=[(0, 0), (20, 30), (20, 0)])
    assert (drawn(upper) + drawn(lower) == drawn(rectangle("c", 0, 0, 20, 30))).all()
    assert drawn(upper, lower).astype(bool).sum() == 600


def test_a_turned_ellipse_with_a_hole():
    along, across = np.array([15.1, 15.1]), np.array([-6.1, 6.1])
    corners = [30 + a * along + b * across for a, b in [(-1, -1), (1, -1), (1, 1), (-1, 1)]]
    hole = rectangle("hole", 27.5, 27.5, 32.5, 32.5).vertices
    ids = drawn(Shape(name="e", kind="ellipse", vertices=corners, holes=[hole]))
    u, v = ((CENTRES - 30) @ axis / (axis @ axis) for axis in (along, across))
    assert (ids.ravel() == (u * u + v * v < 1) & (np.abs(CENTRES - 30).max(axis=1) > 2)).all()


def test_a_shape_lies_on_one_plane_or_runs_through_all():
    movie = as_image(np.zeros((2, 3, 8, 8)), "TZYX")
    for place, planes in ({}, 6), ({"t": 1}, 3), ({"z": 2}, 2), ({"t": 0, "z": 1}, 1):
        assert drawn(rectangle("r", 0, 0, 4, 4, **place), image=movie).sum() == 16 * planes


def test_the_smallest_of_nested_regions_is_on_top():
    ids = drawn(rectangle("small", 5, 5, 10, 10), rectangle("large", 0, 0, 20, 20))
    assert np.bincount(ids.ravel())[1:].tolist() == [25, 375]


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        (np.zeros((60, 71), int), "shape"),
        (np.full((60, 70), 0.5), "whole numbers"),
        (np.full((60, 70), np.nan), "whole numbers"),
        (np.full((60, 70), -1), "whole numbers"),
        ({"line": [(0, 0), (5, 5)]}, "not a polygon"),
        ({}, "no regions"),
    ],
)
def test_bad_regions_are_refused(regions, message):
    with pytest.raises(MmnnError, match=message):
        as_regions(regions, PLANE).ids(PLANE.whole)
