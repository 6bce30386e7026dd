"""A paragraph for a paper's methods, saying only what the folder records."""

from collections.abc import Sequence

from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._batch.store.records import Rows
from napari_mmnn._batch.store.summary_files import MODEL
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._objects import ObjectSettings


def methods(folder: Folder, check: Rows) -> str:
    spec, records = folder.spec, [result.record for result in folder.results]
    if not records:
        return ""
    releases = _listed(sorted({record.release for record in records}))
    were = "image was" if len(records) == 1 else "images were"
    classes = _listed([spec.class_name(k) for k in spec.decision.ids.tolist()])
    sentences = [
        f"{len(records):,} {were} segmented into {classes} with napari-mmnn {releases}, which "
        "classifies pixels with a network of multiset neurons (Benatti and Costa, Multilayer "
        "Multiset Neuronal Networks – MMNNs, 2023).",
        _training(spec),
        _channels(spec),
        _pixel_size(folder),
        *_objects(folder),
        _areas(folder),
    ]
    if corrected := sum(record.findings.corrected for record in records):
        sentences.append(f"The results of {corrected:,} of the images were corrected by hand.")
    if check:
        sentences.append(
            "Area fractions were corrected, and given 95 % intervals, from sampled pixels that "
            "were classed by eye without the prediction."
        )
    if folder.doubtful:
        sentences.append(
            f"Automatic checks marked {len(folder.doubtful):,} of the images as doubtful; the "
            "tables include them."
        )
    sentences.append(f"The model is in the file {folder.files[MODEL].name}.")
    return " ".join(filter(None, sentences))


def _training(spec: ModelSpec) -> str:
    settings = dict(spec.settings)
    preset = settings.pop("preset", "auto")
    settings.pop("channels", None)
    given = [f"{name} = {value}" for name, value in settings.items() if len(str(value)) < 60]
    clicks = sum(prototype.click is not None for prototype in spec.prototypes)
    sources = [f"{clicks} marked pixels"] * bool(clicks)
    answers = sum(name.startswith("answer ") for name in spec.network[0].names)
    if clicks + answers < len(spec.prototypes) or spec.trajectories:
        sources.append("painted or outlined areas")
    sources += [f"{answers} answers of a spot check"] * bool(answers)
    text = f"The network ({', '.join([f'preset {preset}', *given])})"
    text += f" was trained on {_listed(sources)}" if sources else " was trained"
    return text + (", and training was stopped early." if spec.stopped else ".")


def _channels(spec: ModelSpec) -> str:
    inputs = spec.inputs
    if inputs.chosen is None:
        return ""
    names = [inputs.channel_names[c] if inputs.channel_names else str(c) for c in inputs.chosen]
    return f"It read the channel{'s' * (len(names) > 1)} {_listed(names)}."


def _pixel_size(folder: Folder) -> str:
    found = [result.record.findings for result in folder.results]
    sizes = [one.spacing["X"] for one in found if one.unit and "X" in one.spacing]
    if len(sizes) < len(found):
        return ""
    ends = dict.fromkeys(f"{size:.4g}" for size in (min(sizes), max(sizes)))
    return f"Pixels measured {' to '.join(ends)} µm."


def _objects(folder: Folder) -> list[str]:
    spec, sentences = folder.spec, []
    settings = spec.objects or ObjectSettings()
    if "objects_from" in folder.settings:
        sentences.append("Objects were taken from the results of another program.")
    elif settings.radius is not None:
        sentences.append(
            "Touching objects were parted as learned from the annotations, for a radius of "
            f"{settings.radius:.3g} pixels."
        )
    elif spec.objects or spec.object_classes:
        how = "split at their necks" if settings.split else "taken as connected areas of one class"
        sentences.append(f"Objects were {how}{', with holes filled' * settings.fill_holes}.")
    dropped = [f"had fewer than {settings.min_size:,} pixels"] * (settings.min_size > 1)
    dropped += ["touched the image's border"] * settings.exclude_border
    for column, (least, most) in settings.limits.items():
        dropped += [f"had {column} under {least:g}"] if least is not None else []
        dropped += [f"had {column} over {most:g}"] if most is not None else []
    if dropped:
        sentences.append(f"Objects were left out if they {', or '.join(dropped)}.")
    if kinds := spec.object_classes:
        sentences.append(
            f"They were classed as {' or '.join(kinds.names)} by multiset neurons on their shapes "
            f"and intensities, from {len(kinds.examples)} marked objects."
        )
    return sentences


def _areas(folder: Folder) -> str:
    records = [result.record for result in folder.results]
    within = sum(record.regions is not None for record in records)
    place = "over the whole image" if not within else "inside chosen regions"
    if 0 < within < len(records):
        place += f" in {within:,} of the images, and over the whole of the others"
    reference = next((row.get("relative to") for row in records[0].findings.tables["areas"]), None)
    return f"Areas were measured {place}{f', relative to that of {reference}' * bool(reference)}."


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
