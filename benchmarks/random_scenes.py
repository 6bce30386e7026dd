"""Synthetic scenes of objects whose shape, size, crowding and look are all drawn at random.

A `Kind` is one random choice of all of that, and draws any number of scenes, each with its exact
outlines. Beside its objects, a scene has things that are not to be counted.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import fft
from scipy import ndimage as ndi
from skimage.segmentation import expand_labels, find_boundaries, relabel_sequential

SIZE = 256
_Y = fft.fftfreq(SIZE).astype(np.float32)[:, None]
_X = fft.rfftfreq(SIZE).astype(np.float32)
_LEAST_PIXELS = 8

Random = np.random.Generator


def _sometimes(rng: Random, chance: float, low: float, high: float) -> float:
    return float(rng.uniform(low, high) * (rng.random() < chance))


def _log_uniform(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _noise(rng: Random, sigma: float, stretch: float = 1) -> np.ndarray:
    """Smooth noise with a standard deviation of 1, in streaks if `stretch` is above 1."""
    angle = rng.uniform(0, np.pi)
    along = (_Y * np.sin(angle) + _X * np.cos(angle)) * stretch
    across = _Y * np.cos(angle) - _X * np.sin(angle)
    response = np.exp(-np.minimum(2 * (np.pi * sigma) ** 2 * (along**2 + across**2), 30))
    response[0, 0] = 0
    phases = rng.standard_normal((SIZE, 2 * len(_X)), np.float32).view(np.complex64)
    field = fft.irfft2(phases * response.astype(np.float32))
    return field / field.std()


@dataclass(frozen=True)
class Shapes:
    """`size` is the radius of a disc of the median area, and `spread` the deviation of its log."""

    style: str
    size: float
    spread: float
    aspect: float
    waviness: float
    cover: float
    clumping: float
    overlap: float
    squeezed: bool  # neighbours flatten each other, where otherwise one hides the other
    growth: float  # in radii: objects grow until they meet, as in an epithelium
    hole: float  # in radii, for rings

    @classmethod
    def at_random(cls, rng: Random) -> Self:
        styles = ["round", "rod", "angular", "lobed", "spread"]
        style = str(rng.choice(styles, p=[0.52, 0.14, 0.14, 0.08, 0.12]))
        aspect = _log_uniform(rng, 2, 13) if style == "rod" else 1 + rng.exponential(0.4)
        size = _log_uniform(rng, 12 if style == "spread" else 3.5, 36)
        size = max(size, 2.4 * aspect**0.5)
        return cls(
            style,
            size,
            spread=0.08 + _sometimes(rng, 0.7, 0, 0.3) + _sometimes(rng, 0.18, 0.2, 0.6),
            aspect=aspect,
            waviness=rng.uniform(0.06, 0.14) if style == "lobed" else rng.uniform(0, 0.04),
            cover=max(_log_uniform(rng, 0.05, 1.1), 12 * np.pi * (size / SIZE) ** 2),
            clumping=rng.uniform(-2.5, 0.4),
            overlap=_sometimes(rng, 0.9, 0.03, 0.3),
            squeezed=rng.random() < 0.6,
            growth=_sometimes(rng, 0.08, 0.2, 1) * (size < 22),
            hole=_sometimes(rng, 0.04, 0.4, 0.75) * (size > 9 and style == "round"),
        )

    def outline(self, rng: Random, size: float) -> np.ndarray:
        """A square around one object, with 0 in its middle and 1 on its outline."""
        aspect = max(self.aspect * rng.lognormal(0, 0.17), 1)
        half_width = size / aspect**0.5
        reach = min(int((1.9 if self.style == "spread" else 1.4) * half_width * aspect) + 2, SIZE)
        y, x = np.ogrid[-reach : reach + 1, -reach : reach + 1]
        angle = rng.uniform(0, 2 * np.pi)
        along = (y * np.sin(angle) + x * np.cos(angle)).astype(np.float32)
        across = (y * np.cos(angle) - x * np.sin(angle)).astype(np.float32)
        if self.style == "rod":
            across += _sometimes(rng, self.waviness * 25, 0, 0.5) * along**2 / half_width / aspect
            beyond = np.maximum(np.abs(along) - half_width * (aspect - 1), 0)
            return np.hypot(beyond, across) / half_width
        angles = np.linspace(-np.pi, np.pi, 128)[:, None]
        count = rng.integers(3, 7)
        corners = (np.arange(count) + rng.normal(0, 0.18, count)) * 2 * np.pi / count
        if self.style == "angular":
            radii = 0.9 / np.maximum(np.cos(angles - corners).max(axis=1), 0.68)
        elif self.style == "spread":
            away = np.abs((angles - corners + np.pi) % (2 * np.pi) - np.pi)
            radii = 0.7 + (rng.uniform(0.2, 1.2, count) * np.exp(-away / 0.25)).max(axis=1)
        else:
            radii = np.ones(len(angles))
        orders = np.arange(2, 7)
        waves = rng.normal(0, self.waviness, 5) * np.sin(orders * angles + rng.uniform(0, 7, 5))
        radii = radii * (1 + np.clip(waves.sum(axis=1), -0.5, 0.35))
        direction = np.arctan2(across, along / aspect)
        outline = radii[((direction + np.pi) * 20.2).astype(int)]
        return np.hypot(along / aspect, across) / half_width / outline

    def scattered(self, rng: Random, gap: float = 0, room: np.ndarray | None = None) -> np.ndarray:
        """The ids of objects centred in `room`. Each keeps the share `gap` of its radius free."""
        count = int(np.clip(self.cover * SIZE**2 / np.pi / self.size**2, 3, 260))
        sizes = np.clip(self.size * rng.lognormal(0, self.spread, count), 1.8, 64)
        if room is None or not room.any():
            room = _noise(rng, 22) > self.clumping
        places = np.argwhere(room) + SIZE
        ids = np.zeros((3 * SIZE + 1,) * 2, np.int32)
        nearest = np.full(ids.shape, np.inf, np.float32)
        for number, size in enumerate(np.sort(sizes)[::-1], 1):
            distance = self.outline(rng, size * (1 + gap))
            mask = distance < 1
            is_solid = (distance >= self.hole) & (distance < 1 / (1 + gap))
            for y, x in places[rng.integers(len(places), size=10)] - len(mask) // 2:
                box = np.s_[y : y + len(mask), x : x + len(mask)]
                taken = nearest[box] < 1
                if (taken & mask).sum() <= self.overlap * mask.sum():
                    wins = mask & (distance < nearest[box] if self.squeezed else ~taken)
                    ids[box][wins] = number * is_solid[wins]
                    nearest[box][wins] = distance[wins]
                    break
        ids = ids[SIZE : 2 * SIZE, SIZE : 2 * SIZE]
        if self.growth:
            ids = expand_labels(ids, self.growth * self.size)
            ids[find_boundaries(ids, mode="inner")] = 0
        ids = np.where(np.bincount(ids.ravel())[ids] < _LEAST_PIXELS, 0, ids)
        return relabel_sequential(ids)[0]


class Depths(NamedTuple):
    """Each pixel's distance to its object's outline, and the greatest distance in each object."""

    pixels: np.ndarray
    deepest: np.ndarray

    @classmethod
    def of(cls, ids: np.ndarray) -> Self:
        inside = (ids > 0) & ~find_boundaries(ids, mode="inner")
        pixels = (ndi.distance_transform_edt(inside) + 0.5 * (ids > 0)).astype(np.float32)
        deepest = np.full(ids.max() + 1, 0.5, np.float32)
        np.maximum.at(deepest, ids.ravel(), pixels.ravel())
        return cls(pixels, deepest)


@dataclass(frozen=True)
class Look:
    """The strengths of the ways in which objects show. `colours` has a row for each of five."""

    body: float
    dome: float
    variety: float  # between objects, in the log of their contrast
    tints: float
    texture: float
    grain: float
    core: float
    spots: float
    granules: float
    wall: float
    wall_width: float
    sheath: float  # outside the outline, like myelin or a halo
    sheath_width: float
    glow: float
    relief: float
    roundness: float
    light_angle: float
    opaque: bool
    softness: float
    colours: np.ndarray

    @classmethod
    def at_random(cls, rng: Random, channels: int) -> Self:
        colours = 1 + rng.uniform(0.1, 0.8) * rng.normal(size=(5, channels)) * (channels > 1)
        colours[3:] = 1 + (colours[3:] - 1) * (rng.random() < 0.3)
        look = cls(
            body=1,
            dome=_sometimes(rng, 0.6, 0, 0.6),
            variety=rng.uniform(0.05, 0.3) + _sometimes(rng, 0.4, 0, 0.35),
            tints=_sometimes(rng, 0.3, 0, 0.5),
            texture=_sometimes(rng, 0.8, 0.02, 0.3),
            grain=_log_uniform(rng, 0.7, 4),
            core=_sometimes(rng, 0.25, -0.9, 0.9),
            spots=_sometimes(rng, 0.3, -0.8, 1),
            granules=_sometimes(rng, 0.3, 0.05, 0.5),
            wall=_sometimes(rng, 0.45, -0.7, 0.5),
            wall_width=_log_uniform(rng, 0.7, 2.5),
            sheath=0,
            sheath_width=rng.uniform(0.15, 0.6),
            glow=_sometimes(rng, 0.3, -0.6, 0.6),
            relief=_sometimes(rng, 0.15, 0, 0.6),
            roundness=rng.uniform(0.1, 0.7),
            light_angle=rng.uniform(0, 2 * np.pi),
            opaque=rng.random() < 0.6,
            softness=_sometimes(rng, 0.25, 0, 0.3),
            colours=colours,
        )
        sign = rng.choice([-1, 1])
        faint = rng.uniform(-0.1, 0.4)
        variants = [
            look,
            replace(look, body=faint, wall=sign * rng.uniform(0.5, 1.2), softness=0),
            replace(look, body=faint / 3, relief=rng.uniform(0.5, 1.4), softness=0),
            replace(look, body=faint, sheath=-rng.uniform(0.6, 1.3), softness=0),
            replace(  # phase contrast
                look,
                body=faint + 0.25,
                granules=rng.uniform(0.1, 0.6),
                glow=-rng.uniform(0.2, 1),
                wall=rng.uniform(-0.3, 0.7),
                sheath=-rng.uniform(0, 0.7),
                sheath_width=0.1,
                softness=0,
            ),
            replace(look, body=faint, texture=rng.uniform(0.3, 0.9), softness=0),
            replace(  # stones or particles, lit from one side
                look,
                body=faint,
                tints=rng.uniform(0.15, 0.45),
                relief=rng.uniform(0.2, 0.7),
                wall=-rng.uniform(0.1, 0.7),
                opaque=True,
                softness=0,
            ),
        ]
        return variants[rng.choice(7, p=[0.48, 0.1, 0.08, 0.07, 0.12, 0.05, 0.1])]

    def painted(self, rng: Random, ids: np.ndarray, ground: np.ndarray) -> np.ndarray:
        """The (Y, X, C) image `ground` with the objects on it."""
        inside = ids > 0
        if not inside.any():
            return ground
        pixels, deepest = Depths.of(ids)
        depth = pixels / deepest[ids]
        radius = float(np.median(deepest[1:]))
        outside, (y, x) = ndi.distance_transform_edt(~inside, return_indices=True)
        nearest = ids[y, x]
        contrast = rng.lognormal(0, self.variety, len(deepest))[nearest]

        body = self.body * inside * (depth + 1e-6) ** self.dome
        texture = 0.8 * _noise(rng, self.grain) + 0.6 * _noise(rng, 3 * self.grain)
        body += inside * self.texture * texture * max(self.body, 0.5)
        details = self.core * (depth + 0.1 * _noise(rng, radius / 2) > 0.6)
        details = details + self.spots * inside * (_noise(rng, max(radius / 7, 1)) > 1.6)
        if self.granules:
            density = depth**0.5 * np.exp(0.6 * _noise(rng, radius / 2 + 1))
            details += self.granules * density * _noise(rng, 0.6 + radius / 25)
        uneven = np.exp(rng.uniform(0.15, 0.7) * _noise(rng, radius / 2 + 2))
        to_outline = np.where(inside, pixels, outside - 0.5)
        wall = self.wall * uneven * np.exp(-((to_outline / self.wall_width) ** 2))
        width = self.sheath_width * np.sqrt(radius * deepest[nearest]) + 1
        around = self.sheath * uneven**0.5 * ~inside / (1 + (outside / width) ** 8)
        around += self.glow * uneven * ndi.gaussian_filter(inside * 1.0, radius / 4 + 1)
        slopes = np.gradient(ndi.gaussian_filter(depth**self.roundness, 1))
        relief = slopes[0] * np.sin(self.light_angle) + slopes[1] * np.cos(self.light_angle)
        relief *= 3 * self.relief * radius ** (self.roundness / 2)

        layers = np.stack([body, details, wall, around, relief], axis=-1)
        image = (layers * contrast[..., None]) @ self.colours
        tints = rng.normal(size=(len(deepest), 1)) + 0.4 * rng.normal(size=(len(deepest), 3))
        image += self.tints * inside[..., None] * tints[ids, : image.shape[2]]
        image = ndi.gaussian_filter(image, [self.softness * min(radius, 10)] * 2 + [0])
        if self.opaque and not self.softness:
            ground = np.where(inside[..., None], 0.2 * ground, ground)
        return ground + image


class Scene(NamedTuple):
    """An 8-bit image with any channels last, its objects' ids, and a mask of the other things."""

    image: np.ndarray
    ids: np.ndarray
    others: np.ndarray


@dataclass(frozen=True)
class Kind:
    """`others` are the things that are not counted. `clutter` is (strength, sigma, stretch)."""

    shapes: Shapes
    look: Look
    others: list[tuple[Shapes, Look]]
    hosts: tuple[Shapes, Look] | None  # the objects lie on these, like foci in nuclei
    extra_noise: np.ndarray  # for each channel, as a factor
    clutter: list[tuple[float, float, float]]
    patches: float  # the strength of sharp-edged areas of background
    fibres: float
    shading: float
    blur: float
    noise: float
    contrast: float

    @classmethod
    def at_random(cls, rng: Random) -> Self:
        channels = int(rng.choice([1, 3], p=[0.7, 0.3]))
        shapes = Shapes.at_random(rng)
        look = Look.at_random(rng, channels)
        others = []
        if rng.random() < 0.45:  # specks
            specks = replace(Shapes.at_random(rng), size=shapes.size * rng.uniform(0.1, 0.3))
            colours = look.colours * rng.uniform(-0.6, 1)
            plain = replace(look, body=1, sheath=0, core=0, colours=colours)
            others.append((replace(specks, spread=0.3, cover=rng.uniform(0.002, 0.03)), plain))
        if rng.random() < 0.3:  # things of another kind
            other = Look.at_random(rng, channels)
            other = replace(other, colours=other.colours * rng.uniform(-0.7, 0.7))
            others.append((replace(Shapes.at_random(rng), cover=rng.uniform(0.01, 0.15)), other))
        if rng.random() < 0.12:  # the same shapes in another stain
            colours = rng.normal(size=channels) if channels > 1 else rng.choice([-1, 0.4, 2.2])
            look = replace(look, variety=look.variety / 3, tints=0)
            stained = replace(look, colours=look.colours * colours)
            others.append((replace(shapes, cover=rng.uniform(0.05, 0.25)), stained))
        if rng.random() < 0.15:  # the same things, far out of focus
            pale = replace(look, softness=0.5, colours=look.colours * rng.uniform(0.2, 0.5))
            others.append((replace(shapes, cover=shapes.cover / 2), pale))
        hosts = None
        if shapes.size < 14 and rng.random() < 0.3:
            size = float(np.clip(shapes.size * rng.uniform(2.5, 8), 14, 45))
            large = replace(Shapes.at_random(rng), size=size, cover=rng.uniform(0.25, 0.7))
            host = Look.at_random(rng, channels)
            host = replace(host, spots=0, core=0, granules=0, variety=host.variety / 2)
            colours = host.colours * rng.uniform(0.3, 1.5) * rng.choice([-1, 1, 1])
            hosts = replace(large, growth=0, hole=0, spread=0.15), replace(host, colours=colours)
            look = replace(look, opaque=False)
            shapes = replace(shapes, cover=rng.uniform(0.02, 0.12), growth=0)
        extra_noise = np.ones(channels)
        if channels > 1 and rng.random() < 0.25:  # fluorescence: a channel hardly shows the objects
            look = replace(look, colours=look.colours * (1, rng.uniform(0, 0.3), 0), tints=0)
            extra_noise = rng.lognormal(0, 0.5, channels)
        difficulty = rng.uniform(0.15, 1) * min(shapes.size / 9, 1)
        clutter = [
            (
                difficulty * _sometimes(rng, 0.55, 0.01, 0.25 + 0.1 * abs(look.sheath)),
                sigma * rng.lognormal(0, 0.35),
                1 + _sometimes(rng, 0.2, 1, 6),
            )
            for sigma in (1, 2.5, 6)
        ]
        kind = cls(
            shapes,
            look,
            others,
            hosts,
            extra_noise,
            clutter,
            patches=_sometimes(rng, 0.25, -0.7, 0.7),
            fibres=_sometimes(rng, 0.15, -0.6, 0.8),
            shading=difficulty * _sometimes(rng, 0.55, 0, 0.5),
            blur=_log_uniform(rng, 0.45, min(0.6 + shapes.size / 12, 2)),
            noise=difficulty * _log_uniform(rng, 0.025, 0.25)
            + _sometimes(rng, 0.2, 0.1, 0.7) * (look.body == 1),
            contrast=rng.choice([-1, 1]) * rng.uniform(0.12, 0.25),
        )

        return kind.simplified(rng) if rng.random() < 0.15 else kind

    def simplified(self, rng: Random) -> Self:
        """Smooth and evenly bright things on a clean ground, like beads."""

        def plain(look: Look) -> Look:
            look = replace(look, body=1, variety=look.variety / 4, dome=look.dome / 4, tints=0)
            look = replace(look, texture=0, core=0, spots=0, granules=0, softness=0)
            return replace(look, wall=min(look.wall, 0) / 2, sheath=0, glow=0, relief=0)

        shapes = replace(self.shapes, waviness=self.shapes.waviness / 3)
        if rng.random() < 0.6:
            shapes = replace(shapes, style="round", aspect=1)
        return replace(
            self,
            shapes=shapes,
            look=plain(self.look),
            hosts=self.hosts and (self.hosts[0], plain(self.hosts[1])),
            others=self.others[:1],
            clutter=[],
            patches=0,
            fibres=0,
            shading=0,
            noise=_sometimes(rng, 0.9, 0.005, 0.07),
        )

    def on_another_day(self, rng: Random) -> Self:
        """As images in one folder differ: in size, crowding, stain and focus."""
        size = max(self.shapes.size * rng.lognormal(0, 0.35), 3.5)
        cover = self.shapes.cover * rng.lognormal(0, 0.4)
        colours = self.look.colours * rng.lognormal(0, 0.15, self.look.colours.shape)
        return replace(
            self,
            shapes=replace(self.shapes, size=min(size, 45), cover=cover),
            look=replace(self.look, colours=colours * rng.lognormal(0, 0.35)),
            clutter=[(a * rng.lognormal(0, 0.3), *rest) for a, *rest in self.clutter],
            blur=self.blur * rng.lognormal(0, 0.2),
        )

    def scene(self, rng: Random) -> Scene:
        channels = self.look.colours.shape[1]
        ground = np.zeros((SIZE, SIZE), np.float32)
        for strength, sigma, stretch in self.clutter:
            if strength:
                ground += strength * _noise(rng, sigma, stretch)
        if self.patches:
            areas = _noise(rng, 20) + 0.3 * _noise(rng, 4) > 0.6
            ground = ground * (1 - 0.7 * areas) + self.patches * areas
        if self.fibres:
            lines = np.abs(_noise(rng, 12, 2)) < 0.06
            ground += self.fibres * lines * np.maximum(_noise(rng, 20) + 0.3, 0)
        image = ground[..., None] * self.look.colours[1]
        not_counted = np.zeros(ground.shape, bool)
        for shapes, look in self.others:
            ids = shapes.scattered(rng)
            image = look.painted(rng, ids, image)
            not_counted |= ids > 0
        host_ids = self.hosts[0].scattered(rng) if self.hosts else np.zeros(ground.shape, int)
        room = Depths.of(host_ids).pixels > self.shapes.size if self.hosts else None
        gap = 0.7 * self.look.sheath_width * (self.look.sheath != 0)
        ids = self.shapes.scattered(rng, gap, room)
        hidden = ndi.gaussian_filter(not_counted * 1.0, 1) > 0.05
        plain = ground[..., None] * self.look.colours[1]
        image = np.where((hidden & (ids > 0))[..., None], plain, image)
        if self.hosts:
            image = self.hosts[1].painted(rng, host_ids, image)
            not_counted |= host_ids > 0
        image = self.look.painted(rng, ids, image)

        light = self.shading * _noise(rng, 55)[..., None]
        image = ndi.gaussian_filter(image, (self.blur, self.blur, 0)) * np.exp(light / 2) + light
        image += rng.normal(0, self.noise, image.shape) * self.extra_noise
        image = np.clip(np.rint(255 * (0.5 + self.contrast * (image - 0.4))), 0, 255)
        pixels = image.astype(np.uint8)[..., slice(None) if channels > 1 else 0]
        return Scene(pixels, ids, not_counted & (ids == 0))
