"""One table of how many objects each image of a batch has."""

from collections.abc import Sequence

from napari_mmnn._batch.plan import Job
from napari_mmnn._io.tables import write_table
from napari_mmnn._model.spec import ModelSpec


def write_counts(spec: ModelSpec, jobs: Sequence[Job], replace: bool) -> None:
    """From the jobs' own tables, so that a resumed run counts what was already there too."""
    import pandas as pd

    rows = []
    for job in jobs:
        found = pd.read_csv(job.beside("objects", ".csv"), usecols=["class"])["class"]
        for class_id in spec.decision.classes:
            count = int((found == class_id).sum())
            rows.append((job.title, class_id, spec.class_name(class_id), count))
    path, number = jobs[0].labels.with_name("counts.csv"), 1
    while path.exists() and not replace:
        number += 1
        path = path.with_name(f"counts-{number}.csv")
    write_table(path, pd.DataFrame(rows, columns=["image", "class", "class name", "objects"]))
