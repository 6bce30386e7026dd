"""The formulas stated plainly, sharing no code with the package."""

import numpy as np
from scipy import ndimage as ndi


def similarity(x, w, kind="coincidence", strictness=1):
    """One neuron on (..., n) inputs."""
    x, w = np.asarray(x, float), np.asarray(w, float)
    if kind == "inner":
        return (x * w).sum(-1)
    if kind == "maximum":
        return (x * w).max(-1)
    least = np.minimum(abs(x), abs(w))
    size_x, size_w = abs(x).sum(-1), abs(w).sum(-1)
    with np.errstate(invalid="ignore"):
        jaccard = (np.sign(x) * np.sign(w) * least).sum(-1) / np.maximum(abs(x), abs(w)).sum(-1)
        interiority = least.sum(-1) / np.minimum(size_x, size_w)
    strict = np.sign(jaccard) * abs(jaccard) ** strictness
    value = {"coincidence": strict * interiority, "jaccard": strict, "interiority": interiority}[
        kind
    ]
    return np.where((size_x == 0) | (size_w == 0), 1.0 * (size_x == size_w), value)


def discs(planes, radius, sort=True):
    """(Y, X, features) from (channels, Y, X)."""
    span = range(-radius, radius + 1)
    height, width = planes.shape[1:]
    padded = np.pad(planes, ((0, 0), (radius, radius), (radius, radius)), "symmetric")
    values = np.stack(
        [
            padded[:, radius + y : radius + y + height, radius + x : radius + x + width]
            for y in span
            for x in span
            if y * y + x * x <= radius * radius
        ],
        axis=-1,
    )
    return np.concatenate(list(np.sort(values, axis=-1) if sort else values), axis=-1)


def blur(plane, levels):
    for level in levels:
        taps = np.zeros(4 * 2**level + 1)
        taps[:: 2**level] = np.array([1, 4, 6, 4, 1]) / 16
        for axis in range(plane.ndim):
            plane = ndi.correlate1d(plane, taps, axis, mode="reflect")
    return plane


def multiscale(plane, name, level):
    """One filter of one channel that runs from 0 to 1, in 2D or isotropic 3D."""
    finest, smooth = blur(plane, [0]), blur(plane, range(level + 1))
    box, step = 2 ** (level + 2) - 1, 2**level
    greatest, least = ndi.maximum_filter(finest, box), ndi.minimum_filter(finest, box)

    def shifted(image, offset):
        return ndi.shift(image, -offset, order=0, mode="reflect")

    axes = np.eye(plane.ndim, dtype=int)
    if name in ("anisotropy", "valley", "ridge"):
        hessian = np.empty((*plane.shape, plane.ndim, plane.ndim))
        for i, a in enumerate(step * axes):
            for j, b in enumerate(step * axes):
                if i == j:
                    hessian[..., i, j] = shifted(smooth, a) + shifted(smooth, -a) - 2 * smooth
                else:
                    corners = [shifted(smooth, at) for at in (a + b, -a - b, a - b, b - a)]
                    hessian[..., i, j] = (corners[0] + corners[1] - corners[2] - corners[3]) / 4
        values = np.linalg.eigvalsh(hessian)
        mean, spread = values.mean(-1), values.std(-1)
        return {"anisotropy": spread, "valley": mean + spread, "ridge": mean - spread}[name]
    slope = np.sqrt(sum((shifted(finest, a) - shifted(finest, -a)) ** 2 for a in axes))

    def closed(image, at):
        return ndi.grey_closing(image, 2 ** (at + 2) - 1)

    def opened(image, at):
        return ndi.grey_opening(image, 2 ** (at + 2) - 1)

    return {
        "band": lambda: blur(plane, [0, 1]) - smooth,
        "busy": lambda: opened(closed(slope, level - 1), level),
        "dark": lambda: closed(finest, level) - finest,
        "bright": lambda: finest - opened(finest, level),
        "pits": lambda: closed(finest, level) - closed(finest, level // 2),
        "peaks": lambda: opened(finest, level // 2) - opened(finest, level),
        "above": lambda: finest - opened(closed(finest, level // 2), level),
        "below": lambda: closed(opened(finest, level // 2), level) - finest,
        "ringed": lambda: closed(closed(finest, 2) - finest, level),
        "walled": lambda: closed(finest - opened(finest, 2), level),
        "raw": lambda: plane,
        "smooth": lambda: smooth,
        "contrast": lambda: finest - smooth,
        "grain": lambda: blur(abs(plane - finest), range(level + 1)),
        "edges": lambda: blur(slope, range(1, level + 1)),
        "rank": lambda: (finest - (greatest + least) / 2) / (greatest - least + 0.015),
        "closing": lambda: ndi.minimum_filter(greatest, box),
        "opening": lambda: ndi.maximum_filter(least, box),
    }[name]()


def balanced_accuracy(predicted, truth):
    return np.mean([np.mean(predicted[truth == k] == k) for k in np.unique(truth)])
