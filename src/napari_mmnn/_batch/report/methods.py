"""A paragraph for a paper's methods, saying only what the folder records."""

from collections.abc import Sequence

from napari_mmnn._batch.store.folder import Folder
from napari_mmnn._batch.store.summary_files import MODEL
from napari_mmnn._model.spec import ModelSpec
from napari_mmnn._model.trained_on import TrainedOn
from napari_mmnn._objects import ObjectSettings

_LONGEST_SETTING = 60  # in characters; a longer one, such as a list of layers, is left out


def methods(folder: Folder, checks: Sequence[str]) -> str:
    """`checks` are the sentences about the spot checks and the count checks."""
    records = [result.record for result in folder.results]
    if not records:
        return ""
    spec = folder.spec
    releases = _listed(sorted({record.release for record in records}))
    images = "1 image was" if len(records) == 1 else f"{len(records):,} images were"
    classes = _listed([spec.class_name(class_id) for class_id in spec.decision.ids.tolist()])
    sentences = [
        f"{images} segmented into {classes} with napari-mmnn {releases}, which classifies pixels "
        "with a network of multiset neurons (Benatti and Costa, Multilayer Multiset Neuronal "
        "Networks – MMNNs, 2023).",
        _training(spec),
        _channels(spec),
        _pixel_size(folder),
        *_objects(folder),
        _areas(folder),
    ]
    if clicked := sum(bool(record.findings.clicked) for record in records):
        sentences.append(
            f"The model was trained on {clicked:,} of these images, and there the annotations also "
            "had a local effect on the pixels around them."
        )
    if corrected := sum(record.findings.corrected for record in records):
        sentences.append(f"The results of {corrected:,} of the images were corrected by hand.")
    sentences += checks
    if folder.doubtful:
        sentences.append(
            f"Automatic checks marked {len(folder.doubtful):,} of the images as doubtful; the "
            "tables include them."
        )
    sentences.append(f"The model is in the file {folder.files[MODEL].name}.")
    return " ".join(filter(None, sentences))


def _training(spec: ModelSpec) -> str:
    settings = dict(spec.settings)
    described = [f"preset {settings.pop('preset', 'auto')}"]
    settings.pop("channels", None)
    if spec.context:
        settings.pop("network", None)
    for name, value in settings.items():
        if len(str(value)) <= _LONGEST_SETTING:
            described.append(f"{name} = {value}")
    text = f"The network ({', '.join(described)}) was trained on {_annotations(spec.trained_on)}."
    if spec.context:
        text += (
            " It also read the features of the pretrained network DINOv2 with registers (weights "
            f"with the SHA-256 checksum {spec.context.features.checksum[:12]}…)."
        )
    if spec.stopped:
        text += " Training was stopped early."
    if spec.trained_on:
        answers = _amounts(
            (spec.trained_on.spot_check_answers, "spot-check answer"),
            (spec.trained_on.count_check_frames, "count-check frame"),
        )
        text += f" It was then improved with {answers}." if answers else ""
    return text


def _annotations(trained_on: TrainedOn | None) -> str:
    """An older model did not record them, and its neurons do not tell how many there were."""
    annotations = trained_on and _amounts(
        (trained_on.clicks, "click"),
        (trained_on.strokes, "painted stroke"),
        (trained_on.outlines, "outlined object"),
        (trained_on.masks, "fully labelled mask"),
    )
    if not (trained_on and annotations):
        return "annotations whose number and kind this model does not record"
    return f"{annotations} in {_amounts((trained_on.images, 'image'))}"


def _channels(spec: ModelSpec) -> str:
    inputs = spec.inputs
    if inputs.chosen is None:
        return ""
    names = [inputs.channel_names[c] if inputs.channel_names else str(c) for c in inputs.chosen]
    return f"It read the {'channels' if len(names) > 1 else 'channel'} {_listed(names)}."


def _pixel_size(folder: Folder) -> str:
    """Only if all images have one."""
    images = [result.record.findings for result in folder.results]
    sizes = [image.spacing["X"] for image in images if image.unit and "X" in image.spacing]
    if len(sizes) < len(images):
        return ""
    ends = dict.fromkeys(f"{size:.4g}" for size in (min(sizes), max(sizes)))
    return f"Pixels measured {' to '.join(ends)} µm."


def _objects(folder: Folder) -> list[str]:
    spec = folder.spec
    settings = spec.objects or ObjectSettings()
    records = [result.record for result in folder.results]
    imported = sum(record.findings.imported_objects for record in records)
    in_planes = all(record.findings.size("Z") == 1 for record in records)
    has_unet = spec.splitting is not None and in_planes
    sentences = []
    if "objects_from" in folder.settings or imported == len(records):
        sentences.append("Objects were taken from the results of another program.")
    else:
        if spec.objects or spec.object_classes:
            sentences.append(_separation(settings, has_unet))
        if imported:
            sentences.append(
                f"In {imported:,} of the images, objects were taken from another program."
            )
    sentences += [_filters(settings), *_measurements(spec, settings)]
    if classes := spec.object_classes:
        sentences.append(
            f"Objects were classed as {' or '.join(classes.names)} by multiset neurons on their "
            f"shapes and intensities, from {len(classes.examples)} marked objects."
        )
    return sentences


def _separation(settings: ObjectSettings, has_unet: bool) -> str:
    if settings.radius is not None and has_unet:
        text = (
            "Touching objects were split by the plugin's U-Net, which was trained on synthetic "
            f"images and guided by the annotations, for a radius of {settings.radius:.3g} pixels"
        )
    elif settings.radius is not None:
        text = (
            "Touching objects were split as learned from the annotations, for a radius of "
            f"{settings.radius:.3g} pixels"
        )
    elif settings.split:
        text = "Touching objects were split at their necks"
    else:
        text = "Objects were taken as connected areas of one class"
    return text + (", with holes filled." if settings.fill_holes else ".")


def _measurements(spec: ModelSpec, settings: ObjectSettings) -> list[str]:
    sentences = [
        f"Objects of {spec.class_name(child)} were assigned to those of "
        f"{spec.class_name(parent)} that they lay in."
        for child, parent in settings.inside.items()
    ]
    if settings.ring:
        sentences.append(
            f"Intensities were also measured in a ring {settings.ring:g} pixels wide around each "
            "object, which left out other objects and was shared between neighbours."
        )
    if settings.skeleton:
        sentences.append("Lengths, widths and branch points were measured on skeletons.")
    return sentences


def _filters(settings: ObjectSettings) -> str:
    reasons = []
    if settings.min_size > 1:
        reasons.append(f"had fewer than {settings.min_size:,} pixels")
    if settings.radius is not None and settings.min_confidence:
        reasons.append(f"were too faint (min_confidence = {settings.min_confidence:.2g})")
    if settings.exclude_border:
        reasons.append("touched the image's border")
    for column, (least, most) in settings.limits.items():
        if least is not None:
            reasons.append(f"had {column} under {least:g}")
        if most is not None:
            reasons.append(f"had {column} over {most:g}")
    return f"Objects were left out if they {', or '.join(reasons)}." if reasons else ""


def _areas(folder: Folder) -> str:
    records = [result.record for result in folder.results]
    in_regions = sum(record.regions is not None for record in records)
    place = "inside chosen regions" if in_regions else "over the whole image"
    if 0 < in_regions < len(records):
        place += f" in {in_regions:,} of the images, and over the whole of the others"
    reference = next((row.get("relative to") for row in records[0].findings.tables["areas"]), None)
    if reference:
        place += f", relative to that of {reference}"
    return f"Areas were measured {place}."


def _amounts(*amounts: tuple[int, str]) -> str:
    """Such as "6 clicks and 1 painted stroke", without the things of which there are none."""
    return _listed(
        [f"{count:,} {thing}{'' if count == 1 else 's'}" for count, thing in amounts if count]
    )


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
