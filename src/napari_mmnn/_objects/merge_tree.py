"""From fragments to objects: a merge tree, and the cut through it that looks most like objects.

1. Neighbours are merged step by step, the likeliest pair first (hierarchical agglomeration). Each
   fragment and each merged region is a candidate for an object.
2. A perceptron gives each candidate the probability p that it has the outline of a true object.
3. Dynamic programming chooses the candidates that cover every fragment once, with the greatest
   sum of p × pixels^0.75.

Few features depend on the usual size, so objects of very different sizes are found together.
Saved models depend on the features and the constants here.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_mmnn._objects.fragments import MAP_COUNT, STEPS, Borders, Fragments, Sum
from napari_mmnn._objects.splitting import Perceptron

_LEAST_LOG_ODDS = -3  # less likely pairs are not merged, even as a candidate
_SURE_LOG_ODDS = 6
_SIZE_EXPONENT = 0.75  # with 1, a large doubtful clump would outweigh the sure objects in it
# How the setting `split_depth` acts.
_EXPONENT_PER_LOG_DEPTH = 0.4
_LOG_ODDS_PER_LOG_DEPTH = 2


class Usual(NamedTuple):
    """A usual object's `pixels` and `radius` for each fragment, and its `elongation`.

    `pixel_side` is in the training image's pixels, as are radii and distances.
    """

    pixels: np.ndarray
    radius: np.ndarray
    elongation: float
    pixel_side: float


class Candidates(NamedTuple):
    """Like `Fragments`, but `outlines` are whole, and `leaf` is one of the fragments in each."""

    sums: np.ndarray
    outlines: np.ndarray
    tops: np.ndarray
    keys: np.ndarray
    leaf: np.ndarray


class MergeTree(NamedTuple):
    """The fragments are the first candidates. `rounds` has (3, n) two parts and their union.

    `inner` is the log odds of the merge that made a candidate, and `outer` that of its likeliest
    merge with a neighbour. For training, `judged` has the (2, n) pairs and their features.
    """

    candidates: Candidates
    rounds: list[np.ndarray]
    inner: np.ndarray
    outer: np.ndarray
    judged: list[tuple[np.ndarray, np.ndarray]]


def merge_tree(
    fragments: Fragments,
    usual: Usual,
    pairs: Perceptron,
    depth_factor: float = 1,
    for_training: bool = False,
) -> MergeTree:
    """Step 1. Each round merges all the pairs in which each is the other's likeliest partner."""
    count = len(fragments.keys)
    borders = fragments.borders
    outlines = fragments.outlines.copy()
    for ends in borders.pairs:
        np.add.at(outlines, ends, borders.sums)
    leaves = fragments.sums, outlines, fragments.tops, fragments.keys, np.arange(count)
    # A binary tree has fewer than twice as many nodes as leaves.
    nodes = Candidates(*(np.concatenate([column, column]) for column in leaves))
    inner = np.full(2 * count, float(_SURE_LOG_ODDS))
    outer = -inner
    successor = np.arange(2 * count)
    rounds = []
    judged = []

    boldness = _LOG_ODDS_PER_LOG_DEPTH * np.log(depth_factor)
    log_odds = np.zeros(len(borders.sums))
    is_new = np.ones(len(log_odds), bool)
    while len(log_odds):
        features = pair_features(nodes, borders.take(is_new), usual)
        log_odds[is_new] = pairs.log_odds(features)[:, 0]
        if for_training:
            judged.append((borders.pairs[:, is_new], features))
        merging = _mutually_best(borders.pairs, log_odds + boldness, nodes.keys)
        if not len(merging):
            break
        a, b = borders.pairs[:, merging]
        union = count + np.arange(len(merging))
        count += len(merging)
        nodes.sums[union] = nodes.sums[a] + nodes.sums[b]
        nodes.outlines[union] = nodes.outlines[a] + nodes.outlines[b] - 2 * borders.sums[merging]
        nodes.tops[union] = np.maximum(nodes.tops[a], nodes.tops[b])
        nodes.keys[union] = np.minimum(nodes.keys[a], nodes.keys[b])
        nodes.leaf[union] = nodes.leaf[a]
        inner[union] = outer[a] = outer[b] = log_odds[merging]
        successor[a] = successor[b] = union
        rounds.append(np.stack([a, b, union]))
        borders, sources = borders.between(successor)
        log_odds = log_odds[sources]
        is_new = borders.pairs[1] >= union[0]
    for ends in borders.pairs:
        np.maximum.at(outer, ends, log_odds)
    candidates = Candidates(*(column[:count] for column in nodes))
    return MergeTree(candidates, rounds, inner[:count], outer[:count], judged)


def _mutually_best(pairs: np.ndarray, log_odds: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The indices of the pairs that come first for both of their ends."""
    likely = np.flatnonzero(log_odds > _LEAST_LOG_ODDS)
    places = keys[pairs[:, likely]]
    ranked = likely[np.lexsort((places.max(axis=0), places.min(axis=0), -log_odds[likely]))]
    is_first = np.zeros(2 * len(ranked), bool)
    is_first[np.unique(pairs[:, ranked].T, return_index=True)[1]] = True
    return np.asarray(ranked[is_first[::2] & is_first[1::2]])


def best_cut(tree: MergeTree, log_odds: np.ndarray, depth_factor: float) -> np.ndarray:
    """Step 3: for each candidate, the chosen one that holds it.

    A `depth_factor` above 1 favours larger objects, and gives their probability less say.
    """
    exponent = _SIZE_EXPONENT + _EXPONENT_PER_LOG_DEPTH * np.log(depth_factor)
    best = (
        expit(log_odds) ** (1 / max(depth_factor, 1))
        * tree.candidates.sums[:, Sum.COUNT] ** exponent
    )
    is_whole = np.zeros(len(best), bool)
    for a, b, union in tree.rounds:
        is_whole[union] = best[union] > best[a] + best[b]
        best[union] = np.maximum(best[union], best[a] + best[b])
    chosen = np.arange(len(best))
    for a, b, union in reversed(tree.rounds):
        is_taken = is_whole[union] | (chosen[union] != union)
        chosen[a[is_taken]] = chosen[b[is_taken]] = chosen[union[is_taken]]
    return chosen


class _Shape(NamedTuple):
    """All three are about 0, or lowest, for a disc."""

    hollowness: np.ndarray  # log of the share of its moments' ellipse that it leaves empty
    stretch: np.ndarray  # √log((a² + b²) / 2ab), for that ellipse's axes a and b
    roughness: np.ndarray  # log of its perimeter over that of the ellipse


def _shape(sums: np.ndarray, perimeter: np.ndarray) -> _Shape:
    pixels = sums[:, Sum.COUNT]
    y = sums[:, Sum.Y] / pixels
    x = sums[:, Sum.X] / pixels
    yy = sums[:, Sum.YY] / pixels - y * y + 1 / 12  # a pixel's own variance is 1/12
    xx = sums[:, Sum.XX] / pixels - x * x + 1 / 12
    xy = sums[:, Sum.XY] / pixels - x * y
    spread = np.sqrt(np.maximum(yy * xx - xy * xy, 1e-3))
    empty = np.maximum(1 - pixels / (4 * np.pi * spread), 0)
    log_stretch = np.log(np.maximum((yy + xx) / (2 * spread), 1))
    # Counted in pixels' sides, a disc has a perimeter of 8 radii.
    roughness = np.log(perimeter / (8 * np.sqrt(pixels / np.pi))) - log_stretch / 2
    return _Shape(np.log(empty + 0.01), np.sqrt(log_stretch), roughness)


def _means(sums: np.ndarray) -> np.ndarray:
    """(MAP_COUNT, n): the mean of each map."""
    return np.asarray(sums[:, :MAP_COUNT].T / (STEPS * np.maximum(sums[:, Sum.COUNT], 1)))


def _perimeter(nodes: Candidates, which: np.ndarray | slice) -> np.ndarray:
    return np.asarray(nodes.outlines[which, Sum.COUNT] + nodes.sums[which, Sum.BORDER_SIDES])


class _Expected(NamedTuple):
    """What the U-Net expects of the object that a region belongs to, in the image's pixels."""

    radius: np.ndarray  # of a disc of its area
    log_share: np.ndarray  # log of the region's pixels over its pixels
    centroid: np.ndarray  # (2, n): the mean of the pixels' votes
    scatter: np.ndarray  # log of the votes' deviation from that mean, in radii


def _expected(sums: np.ndarray) -> _Expected:
    pixels = sums[:, Sum.COUNT]
    radius = np.exp(sums[:, Sum.LOG_SIZE] / (STEPS * pixels))
    centroid = sums[:, [Sum.VOTE_Y, Sum.VOTE_X]].T / pixels
    variance = sums[:, Sum.VOTE_SQUARED] / pixels - (centroid**2).sum(axis=0)
    scatter = np.log(np.sqrt(np.maximum(variance, 0)) / radius + 0.05)
    return _Expected(radius, np.log(pixels / (np.pi * radius**2)), centroid, scatter)


def _centroid(sums: np.ndarray) -> np.ndarray:
    return np.asarray(sums[:, [Sum.Y, Sum.X]].T / sums[:, Sum.COUNT])


def pair_features(nodes: Candidates, borders: Borders, usual: Usual) -> np.ndarray:
    """(borders, PAIR_FEATURES): what tells whether two neighbours are parts of one object."""
    a, b = borders.pairs
    surplus = nodes.sums[a, Sum.COUNT] - nodes.sums[b, Sum.COUNT]
    a_is_larger = (surplus > 0) | ((surplus == 0) & (nodes.keys[a] > nodes.keys[b]))
    small: np.ndarray = np.asarray(np.where(a_is_larger, b, a))
    large = a + b - small
    small_sums = nodes.sums[small]
    large_sums = nodes.sums[large]
    union_sums = small_sums + large_sums
    small_pixels = small_sums[:, Sum.COUNT]
    usual_pixels = usual.pixels[nodes.leaf[small]]

    length = borders.sums[:, Sum.COUNT]
    small_perimeter = _perimeter(nodes, small)
    large_perimeter = _perimeter(nodes, large)
    large_shape = _shape(large_sums, large_perimeter)
    union_shape = _shape(union_sums, small_perimeter + large_perimeter - 2 * length)
    lower_peak, narrower = np.minimum(nodes.tops[small], nodes.tops[large]).T
    wider = np.maximum(nodes.tops[small, 1], nodes.tops[large, 1])
    saddle, neck = borders.tops.T

    in_small = _means(small_sums)
    in_large = _means(large_sums)
    on_border = _means(borders.sums)
    dip = on_border - np.minimum(in_small, in_large)
    of_small = _expected(small_sums)
    of_large = _expected(large_sums)
    of_union = _expected(union_sums)
    votes_apart = np.hypot(*(of_small.centroid - of_large.centroid))
    centroids_apart = np.hypot(*(_centroid(small_sums) - _centroid(large_sums)))
    return np.column_stack(
        [
            # Sizes.
            np.log(small_pixels / usual_pixels),
            np.log(union_sums[:, Sum.COUNT] / usual_pixels),
            np.log(small_pixels * usual.pixel_side**2),
            np.log(wider / usual.radius[nodes.leaf[small]]),
            np.full(len(length), np.log(usual.elongation)),
            # The neck.
            length / small_perimeter,
            np.log(length / np.sqrt(small_pixels)),
            neck / narrower,
            np.log(np.maximum(lower_peak - saddle, 0) + 0.02),
            # The shapes before and after merging.
            _shape(small_sums, small_perimeter).hollowness,
            large_shape.hollowness,
            union_shape.hollowness,
            union_shape.stretch,
            union_shape.stretch - large_shape.stretch,
            union_shape.roughness - large_shape.roughness,
            # How sure the U-Net is of the parts, and whether it sees a line between them.
            in_small[Sum.INSIDE],
            in_large[Sum.INSIDE],
            on_border[Sum.CORE],
            on_border[Sum.DEPTH],
            *dip[Sum.SCORE : Sum.DISTANCE],
            # The objects that it expects there.
            of_small.log_share,
            of_large.log_share,
            of_union.log_share,
            np.log(votes_apart / of_union.radius + 0.05),
            np.minimum(votes_apart / (centroids_apart + 1), 2),
            of_union.scatter,
        ]
    )


def candidate_features(tree: MergeTree, usual: Usual) -> np.ndarray:
    """(candidates, CANDIDATE_FEATURES): what tells whether a candidate is one whole object."""
    nodes = tree.candidates
    pixels = nodes.sums[:, Sum.COUNT]
    perimeter = _perimeter(nodes, slice(None))
    radius = np.sqrt(pixels / np.pi) * usual.pixel_side
    inside = _means(nodes.sums)
    on_outline = _means(nodes.outlines)
    expected = _expected(nodes.sums)
    off_centre = np.hypot(*(expected.centroid - _centroid(nodes.sums))) / expected.radius
    return np.column_stack(
        [
            # Size and shape.
            np.log(pixels / usual.pixels[nodes.leaf]),
            np.log(radius),
            np.full(len(pixels), np.log(usual.elongation)),
            *_shape(nodes.sums, perimeter),
            np.log(nodes.tops[:, 1] / radius),
            # How sure the network and the U-Net are of it, and of its outline.
            *inside[Sum.SCORE : Sum.DISTANCE],
            *on_outline[Sum.INSIDE : Sum.DISTANCE],
            nodes.tops[:, 0],
            # The object that the U-Net expects there.
            expected.log_share,
            expected.scatter,
            np.log(off_centre + 0.05),
            np.log(np.pi * expected.radius**2 / usual.pixels[nodes.leaf]),
            # What it borders on.
            np.minimum(on_outline[Sum.DISTANCE] / radius, 2),
            nodes.sums[:, Sum.BORDER_SIDES] / perimeter,
            nodes.sums[:, Sum.FREE_SIDES] / perimeter,
            np.log(nodes.tops[:, 1] / usual.radius[nodes.leaf]),
            np.clip(tree.inner, -_SURE_LOG_ODDS, _SURE_LOG_ODDS),
            np.clip(tree.outer, -_SURE_LOG_ODDS, _SURE_LOG_ODDS),
        ]
    )
