"""Which of the viewer's layers make up each image, and which hold its annotations."""

import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, get_args

from psygnal import Signal

from napari_mmnn._image.view import checked_axes

Kind = Literal["image", "points", "labels", "shapes"]
Role = Literal["prototypes", "counter-prototypes", "gold standard", "regions", "given objects"]
KINDS: tuple[Kind, ...] = get_args(Kind)
KINDS_OF: dict[Role, tuple[Kind, ...]] = {
    "prototypes": ("points",),
    "counter-prototypes": ("points",),
    "gold standard": ("labels",),
    "regions": ("shapes", "labels"),
    "given objects": ("labels",),
}


class LayerInfo(NamedTuple):
    """`origin` is the file or the sample that the layer came from, if any."""

    id: str
    name: str
    kind: Kind
    shape: tuple[int, ...] = ()
    rgb: bool = False
    origin: str = ""
    blending: str = "translucent"
    visible: bool = True


@dataclass(frozen=True)
class LayerGroup:
    """The layers of one image, by id. `axes` and `spacing` are what the user said, if anything."""

    channels: tuple[str, ...]
    roles: Mapping[Role, str] = field(default_factory=dict)
    axes: str | None = None
    spacing: Mapping[str, float] = field(default_factory=dict)
    sample: bool = False


class LayerChoices:
    """`groups` is keyed by an id for each image, and `active` is the id of the one on show."""

    changed = Signal()

    def __init__(self) -> None:
        self.available: dict[str, LayerInfo] = {}
        self.groups: dict[str, LayerGroup] = {}
        self.active: str | None = None
        self._offered: set[tuple[str, str]] = set()

    @property
    def group(self) -> LayerGroup | None:
        return self.groups.get(self.active or "")

    @property
    def roles(self) -> Mapping[Role, str]:
        return self.group.roles if self.group else {}

    def of_kind(self, *kinds: Kind) -> list[LayerInfo]:
        return [info for info in self.available.values() if info.kind in kinds]

    def images(self) -> list[LayerInfo]:
        """One layer for each image: its first channel."""
        further = {id_ for group in self.groups.values() for id_ in group.channels[1:]}
        return [info for info in self.of_kind("image") if info.id not in further]

    def possible_channels(self) -> list[LayerInfo]:
        first = self.group and self.available[self.group.channels[0]]
        if not first or first.rgb:
            return []
        return [info for info in self.of_kind("image") if (info.shape, False) == first[3:5]]

    def add_group(self, group: LayerGroup) -> str:
        self.active = uuid.uuid4().hex
        self.groups[self.active] = group
        return self.active

    def leave_alone(self, layers: Iterable[LayerInfo]) -> None:
        """These are not to be taken up by their names."""
        self._offered |= {(info.id, info.name) for info in layers}

    def follow(self, layers: Sequence[LayerInfo]) -> None:
        """Take in the viewer's layer list."""
        before = self.available
        self.available = {info.id: info for info in layers}
        self._drop_removed()
        new = [info for info in self._free_images() if info.id not in before and info.visible]
        if group := self.group:
            # A filter's result is more likely a channel to be than another image.
            shape = self.available[group.channels[0]].shape
            new = [info for info in new if info.origin or group.sample or info.shape != shape]
        else:
            new = [info for info in new if info.origin] or new[:1]
        if new:
            self._activate(new[-1].id)
        elif not self.group and (images := self.images()):
            self._activate(images[-1].id)
        self._take_up_named()

    def choose_image(self, layer: str) -> None:
        self._activate(layer)
        self.changed.emit()

    def choose_channels(self, layers: Sequence[str]) -> None:
        if self.group and layers:
            for id_, other in list(self.groups.items()):
                if id_ != self.active and set(other.channels) & set(layers):
                    roles = {**other.roles, **self.group.roles}  # so that no clicks get lost
                    self.groups[str(self.active)] = replace(self.group, roles=roles)
                    del self.groups[id_]
            self._change(channels=tuple(layers))

    def choose_axes(self, axes: str) -> None:
        if self.group:
            self._change(axes=checked_axes(axes, self.available[self.group.channels[0]].shape))

    def choose_spacing(self, axes: str, micrometres: float | None) -> None:
        if self.group:
            steps = {**self.group.spacing, **dict.fromkeys(axes, micrometres)}
            self._change(spacing={axis: step for axis, step in steps.items() if step})

    def assign(self, role: Role, layer: str | None) -> None:
        self._keep_roles(lambda held: held != layer)
        if self.group:
            roles = {**self.group.roles, role: layer}
            self._change(roles={role: held for role, held in roles.items() if held})

    def clear_roles(self) -> None:
        self._keep_roles(lambda _: False)
        self.groups = {id_: replace(group, sample=False) for id_, group in self.groups.items()}
        self.changed.emit()

    def _change(self, **values: Any) -> None:
        self.groups[str(self.active)] = replace(self.groups[str(self.active)], **values)
        self.changed.emit()

    def _keep_roles(self, wanted: Any) -> None:
        for id_, group in self.groups.items():
            roles = {role: layer for role, layer in group.roles.items() if wanted(layer)}
            self.groups[id_] = replace(group, roles=roles)

    def _drop_removed(self) -> None:
        self._keep_roles(self.available.__contains__)
        for id_, group in list(self.groups.items()):
            channels = tuple(layer for layer in group.channels if layer in self.available)
            self.groups[id_] = replace(group, channels=channels)
            if not channels:
                del self.groups[id_]
        self.active = self.active if self.group else None

    def _free_images(self) -> list[LayerInfo]:
        taken = {layer for group in self.groups.values() for layer in group.channels}
        return [info for info in self.of_kind("image") if info.id not in taken]

    def _activate(self, layer: str) -> None:
        self.active = next((k for k, g in self.groups.items() if layer in g.channels), None)
        if self.active is None:
            self.add_group(LayerGroup(self._channels_with(layer)))

    def _channels_with(self, layer: str) -> tuple[str, ...]:
        """napari splits channels into a run of layers, with all but the first one additive."""
        runs: list[list[LayerInfo]] = []
        for info in self._free_images():
            last = runs[-1][-1] if runs else None
            alike = last and last.blending != "translucent" and last[3:6] == info[3:6]
            if alike and info.blending == "additive" and not info.rgb:
                runs[-1].append(info)
            else:
                runs.append([info])
        return next(ids for run in runs if layer in (ids := tuple(info.id for info in run)))

    def _take_up_named(self) -> None:
        taken = {layer for group in self.groups.values() for layer in group.roles.values()}
        for role, kinds in KINDS_OF.items():
            for info in self.of_kind(*kinds):
                if info.name == role and self.group and (info.id, role) not in self._offered:
                    self.leave_alone([info])
                    if info.id not in taken:
                        roles = {role: info.id, **self.group.roles}
                        self.groups[str(self.active)] = replace(self.group, roles=roles)
