"""A real volume in 3D, beside slice by slice. The folder holds image.tif and mask.tif."""

import argparse
from pathlib import Path

import numpy as np
import scoreboard
from common import print_table, timed

from napari_mmnn import Example, evaluate, fit
from napari_mmnn._io.images import read_image, read_mask


def main(folder: Path) -> None:
    image, mask = read_image(folder / "image.tif"), read_mask(folder / "mask.tif").data
    middle = len(mask) // 2
    painted = np.where(np.arange(len(mask))[:, None, None] < middle, mask.astype(int), -1)

    def clicked(seed: int) -> Example:
        slices = np.random.default_rng(seed).choice(len(mask), 10)
        found = [scoreboard.random_clicks(mask[z], 1, f"{seed} {k}") for k, z in enumerate(slices)]
        points = [
            np.insert(places, 0, z, axis=1) for z, (places, _) in zip(slices, found, strict=True)
        ]
        return Example(image, np.vstack(points), np.concatenate([ids for _, ids in found]))

    rows = []
    for name, slicewise in {"3D": False, "slice by slice": True}.items():
        models = [fit(clicked(seed), slicewise=slicewise) for seed in range(3)]
        from_clicks = [evaluate(model.predict(image), mask) for model in models]
        model = fit(Example(image, gold=painted), slicewise=slicewise)
        from_paint = [evaluate(model.predict(image)[middle:], mask[middle:])]
        cells = [
            " / ".join(
                f"{100 * np.mean([s[key] for s in found]):.1f}"
                for key in ("balanced_accuracy", "iou")
            )
            for found in (from_clicks, from_paint)
        ]
        fresh = image.like(image.data ^ np.uint8(1))
        rows.append([name, *cells, f"{timed(models[0].predict, fresh):.1f} s"])
    print_table(
        [
            "BA / IoU of objects",
            "10 clicks per class",
            "half painted, other half scored",
            "Prediction",
        ],
        rows,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)
