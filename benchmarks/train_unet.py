"""Train the U-Net that draws objects on synthetic lessons, and write it in whole numbers.

train_unet.py FOLDER FIRST STOP OUTPUT.npz   with the chunks of object_lessons.py in that range

It needs PyTorch, which the package does not. Saved models depend on the package's unet.npz, so
once it is released, new weights need a file of their own and a field in the model that names it.
The package's weights were trained in three stages, on a growing set of lessons, and are the mean
of the last two. One run of this script will not give the same weights.
"""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from object_lessons import Lesson, chunk_arguments, read_lessons
from scipy import ndimage as ndi
from torch import Tensor, nn
from torch.nn import functional

from napari_mmnn._objects import unet
from napari_mmnn._objects.outlining import LARGEST_SCORE, UNIT_RADIUS, compressed, task_condition
from napari_mmnn._training.objects.drawing import true_maps

WIDTHS = 32, 48, 64, 64
STEPS = 30_000
BATCH = 8
CROP = 128
RATE = 0.012
WEIGHT_DECAY = 0.03
# The rows of a crop: three inputs, the six outputs' targets, and each pixel's weight in the loss.
INPUTS = slice(0, 3)
SHARES = slice(3, 6)  # inside, core, depth
LOG_SIZE, TO_Y, TO_X, WEIGHT = 6, 7, 8, 9


def block(inputs: int, outputs: int) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class Trainable(nn.Module):
    """`unet.UNet` in floating point, with batch normalisation."""

    def __init__(self) -> None:
        super().__init__()
        layers = {"down 0": block(4 * 3, WIDTHS[0]), "output": nn.Conv2d(WIDTHS[0], 4 * 6, 1)}
        for level, (fine, coarse) in enumerate(pairwise(WIDTHS)):
            layers[f"down {level + 1}"] = block(fine, coarse)
            layers[f"across {level + 1}"] = block(coarse, coarse)
            layers[f"narrow {level}"] = nn.Conv2d(coarse, fine, 1, bias=False)
            layers[f"up {level}"] = block(fine, fine)
        self.layers = nn.ModuleDict(layers)
        self.condition = nn.Linear(2, WIDTHS[1])

    def forward(self, inputs: Tensor, condition: Tensor) -> Tensor:
        folded = functional.pixel_unshuffle(inputs, 2)
        values = self.layers["down 0"](folded.contiguous(memory_format=torch.channels_last))
        skipped = []
        for level in range(1, unet.LEVELS):
            skipped.append(values)
            values = self.layers[f"down {level}"](functional.avg_pool2d(values, 2))
            values = self.layers[f"across {level}"](values)
            if level == 1:
                values = values + self.condition(condition)[:, :, None, None]
        for level in reversed(range(unet.LEVELS - 1)):
            coarse = functional.interpolate(self.layers[f"narrow {level}"](values), scale_factor=2)
            values = self.layers[f"up {level}"](skipped.pop() + coarse)
        return functional.pixel_shuffle(self.layers["output"](values).float().contiguous(), 2)


def targets_of(ids: np.ndarray) -> np.ndarray:
    """float16 (7, Y, X): the rows of a crop after its inputs. Small objects weigh more."""
    inside = ids > 0
    areas = np.maximum(np.bincount(ids.ravel()), 1)
    radii = np.sqrt(areas / np.pi)[ids]
    offsets = [
        ((np.bincount(ids.ravel(), places.ravel()) / areas)[ids] - places) / radii
        for places in np.indices(ids.shape)
    ]
    weights = np.sqrt(np.median(areas[1:] if inside.any() else areas) / areas).clip(0.35, 2.5)
    weights[0] = 1
    rows = *true_maps(ids), np.log(radii / UNIT_RADIUS), *offsets, weights[ids]
    return np.array(rows, np.float16)


def random_crop(
    rng: np.random.Generator, lesson: Lesson, targets: np.ndarray, other: Lesson
) -> tuple[Tensor, np.ndarray]:
    """(rows, CROP, CROP), at another size, angle and contrast; and its `task_condition`."""
    shrink = np.ones(2)
    if rng.random() < 0.4:
        shrink = np.exp(rng.uniform(-0.4, 0.3) + np.array([0, rng.uniform(-0.12, 0.12)]))
    sizes = (CROP * shrink).astype(int)
    room = lesson.ids.shape - sizes
    starts = rng.integers(-16, room + 17).clip(0, room)
    box = (slice(None), *map(slice, starts, starts + sizes))
    crop = torch.from_numpy(np.vstack([lesson.inputs[box], targets[box]])).float()
    if (sizes != CROP).any():
        smooth = functional.interpolate(crop[None, :LOG_SIZE], CROP, mode="bilinear")
        stepped = functional.interpolate(crop[None, LOG_SIZE:], CROP, mode="nearest-exact")
        crop = torch.cat([smooth[0], stepped[0]])
        crop[LOG_SIZE] -= np.log(shrink).mean()
    if rng.random() < 0.5:
        crop = crop.transpose(1, 2)[[*range(TO_Y), TO_X, TO_Y, WEIGHT]]
    for axis, offsets in ((1, TO_Y), (2, TO_X)):
        if rng.random() < 0.5:
            crop = crop.flip(axis)
            crop[offsets] *= -1

    add_unrelated(rng, crop, other)
    # Sometimes the image is far from the one that the model learned on.
    is_far = rng.random() < (0.15 if lesson.is_annotated else 0.575)
    spread = 2 if is_far else 1
    contrast = rng.lognormal(0, 0.25 * spread)
    sureness = rng.lognormal(-0.3, 0.45) if is_far else rng.lognormal(0, 0.15)
    score = crop[0] * sureness + rng.normal(0, 0.1 * spread)
    first = (crop[1] * contrast + rng.normal(0, 0.08)) * (-1 if rng.random() < 0.05 else 1)
    second = crop[2] * contrast * rng.choice([-1, 1])
    crop[0] = score.clamp(-LARGEST_SCORE, LARGEST_SCORE)
    crop[1:3] = torch.from_numpy(compressed(torch.stack([first, second]).numpy())).clamp(-8, 8)
    radius = lesson.radius / shrink[0] * rng.lognormal(0, 0.5 if is_far else 0.2)
    return crop, task_condition(radius, lesson.outlined)


def add_unrelated(rng: np.random.Generator, crop: Tensor, other: Lesson) -> None:
    """In place, what must not change the objects: another scene as second stain, and foci."""
    if rng.random() < 0.25 and not crop[2].any():
        stain = other.inputs[1, :CROP, :CROP] * rng.lognormal(0, 0.7)
        crop[2] += torch.from_numpy(stain + rng.normal(0, rng.uniform(0, 0.2), stain.shape))
    if rng.random() < 0.12:
        middles = rng.random((CROP, CROP)) < rng.uniform(0.0005, 0.004)
        foci = ndi.gaussian_filter(ndi.maximum_filter(middles * 1.0, rng.integers(2, 7)), 0.8)
        foci = torch.from_numpy(foci) * (crop[SHARES][0] > 0.98) * (crop[LOG_SIZE] > 0)
        crop[0] -= foci * rng.uniform(0, 1.5) * (rng.random() < 0.5)
        crop[1] += foci * rng.uniform(-1.3, 1.5)
        crop[2] += foci * rng.uniform(-3, 3) * (rng.random() < 0.6)


def loss_of(outputs: Tensor, crops: Tensor) -> Tensor:
    """Cross-entropy for the three shares, and within objects a Huber loss for the rest."""
    weights = crops[:, WEIGHT:]
    shares = functional.binary_cross_entropy_with_logits(outputs[:, :3], crops[:, SHARES], weights)
    errors = functional.smooth_l1_loss(
        outputs[:, 3:], crops[:, LOG_SIZE:WEIGHT], reduction="none", beta=0.2
    )
    is_inside = crops[:, SHARES][:, :1] > 0.98
    return shares + 0.8 * (errors * weights * is_inside).mean()


def train(lessons: Sequence[Lesson], steps: int) -> Trainable:
    """Muon for the hidden convolutions and Adam for the rest, at a rate that falls to 0."""
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    targets = [targets_of(lesson.ids) for lesson in lessons]
    # The two usual tasks count most: the clicked image, and the others of an outlined one's folder.
    chances = np.array([1 if it.outlined != it.is_annotated else 0.45 for it in lessons])
    network = Trainable().to(memory_format=torch.channels_last)
    parameters = dict(network.named_parameters())
    hidden = [key for key, value in parameters.items() if value.ndim == 4 and "output" not in key]
    momenta = {key: torch.zeros_like(parameters[key]) for key in hidden}
    others = [value for key, value in parameters.items() if key not in hidden]
    adam = torch.optim.Adam(others, fused=True)
    for step in range(steps):
        rate = RATE * min((step + 1) / 50, 1, (1 - step / steps) / 0.7)
        chosen = rng.choice(len(lessons), BATCH, p=chances / chances.sum())
        drawn = [
            random_crop(rng, lessons[k], targets[k], lessons[rng.integers(len(lessons))])
            for k in chosen
        ]
        crops = torch.stack([crop for crop, _ in drawn])
        conditions = torch.tensor(np.array([condition for _, condition in drawn])).float()
        with torch.autocast("cpu"):
            outputs = network(crops[:, INPUTS], conditions)
        network.zero_grad()
        loss_of(outputs, crops).backward()
        adam.param_groups[0]["lr"] = 0.3 * rate
        adam.step()
        with torch.no_grad():
            for key, momentum in momenta.items():
                weights = parameters[key]
                momentum.mul_(0.9).add_(weights.grad)
                direction = orthogonalised((weights.grad + 0.9 * momentum).flatten(1))
                weights.mul_(1 - rate * WEIGHT_DECAY).sub_(rate * direction.view(weights.shape))
    return network.eval()


def orthogonalised(matrix: Tensor) -> Tensor:
    """A wide matrix with its singular values brought near 1, by Muon's Newton-Schulz iteration."""
    result = (matrix / (matrix.norm() + 1e-7)).bfloat16()
    for _ in range(5):
        gram = result @ result.T
        result = 3.4445 * result + (2.0315 * gram @ gram - 4.775 * gram) @ result
    return result.float()


@torch.no_grad()
def in_whole_numbers(network: Trainable) -> dict[str, np.ndarray]:
    """The arrays of unet.npz. A filter's weights are so small that no sum passes 2²⁴."""
    condition = np.vstack([network.condition.weight.T, network.condition.bias])
    arrays = {"condition weights": unet.HIDDEN_STEPS * condition.astype(float)}
    for name, layer in network.layers.items():
        convolution = layer
        if isinstance(layer, nn.Sequential):
            convolution = nn.utils.fuse_conv_bn_eval(layer[0], layer[1])
        weights = convolution.weight.permute(2, 3, 1, 0).double().numpy()
        bias = np.zeros(weights.shape[-1]) if convolution.bias is None else convolution.bias.numpy()
        sizes = np.abs(weights).reshape(-1, weights.shape[-1])
        step = np.maximum(sizes.max(axis=0) / 127, sizes.sum(axis=0) / 16_000) + 1e-12
        steps_in = unet.INPUT_STEPS if name == "down 0" else unet.HIDDEN_STEPS
        steps_out = unet.OUTPUT_STEPS if name == "output" else unet.HIDDEN_STEPS
        arrays[f"{name} weights"] = np.rint(weights / step).astype(np.int8)
        arrays[f"{name} scale"] = (step * steps_out / steps_in).astype(np.float32)
        arrays[f"{name} bias"] = (bias * steps_out).astype(np.float32)
    return arrays


def main() -> None:
    parser = chunk_arguments(__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=STEPS)
    given = parser.parse_args()
    lessons = read_lessons(given.folder, range(given.first, given.stop))
    np.savez_compressed(given.output, **in_whole_numbers(train(lessons, given.steps)))


if __name__ == "__main__":
    main()
