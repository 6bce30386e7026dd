"""Two real experiments, against the simple references that come with them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile

from napari_mmnn import Example, fit

ASSAYS = Path(__file__).parents[3] / "shared" / "assays"
pytestmark = pytest.mark.skipif(not ASSAYS.is_dir(), reason="needs the shared assays")


def stacked(assay, *names):
    return np.stack([tifffile.imread(ASSAYS / assay / "images" / name) for name in names])


def trained(assay, image, **options):
    points = pd.read_csv(ASSAYS / assay / "points.csv")
    example = Example(image, points[["y", "x"]].to_numpy(), points["class"].to_numpy(), axes="CYX")
    return fit(example, objects=True, **options)


def test_the_protein_is_in_the_nuclei_of_one_well_and_not_of_the_other():
    stimulated, resting = (
        stacked("translocation", f"Channel 1-{well}-00.tif", f"Channel 2-{well}-00.tif")
        for well in ("01-A-01", "12-A-12")
    )
    model = trained("translocation", stimulated, channels=[1]).with_objects(ring=5)

    def median_ratio(image):
        return model.measure(image, "CYX")[1]["inside to ring ratio c0"].median()

    assert median_ratio(stimulated) > 1.6
    assert median_ratio(resting) < 1.02


def test_one_model_gives_seven_nuclei_with_their_foci():
    image = stacked("speckles", "1-162hrhoe2.tif", "1-162hrh2ax2.tif")
    _, table = trained("speckles", image).with_objects(inside={2: 1}).measure(image, "CYX")
    nuclei = table[(table["class"] == 1) & (table["pixels"] >= 5000)]  # as in the reference
    reference = [15_514, 17_058, 18_200, 18_360, 19_003, 19_217, 19_347]
    np.testing.assert_allclose(sorted(nuclei["pixels"]), reference, rtol=0.15)
    assert nuclei["children"].min() >= 5
    assert 100 <= nuclei["children"].sum() <= 461
