"""A cloud as a file holds it: its points, their attributes, and where they were measured."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from ..geometry import apply
from .attributes import as_8_bits
from .crs import CoordinateSystem


@dataclass(frozen=True, eq=False)
class CloudFile:
    """Every row of a file, finite or not, so that a result's indices count the file's own rows."""

    points: Array  # (N, 3) float64
    viewpoint: Array | None = None  # where the sensor stood, if the file says
    # Any of intensity (N,), color (N, 3) uint8 or uint16, classification (N,) and normals (N, 3).
    attributes: Mapping[str, Array] = field(default_factory=dict)
    unread: tuple[str, ...] = ()  # what else the file holds, and an output therefore lacks
    crs: CoordinateSystem | None = None
    pose: Array | None = None  # for one scan of an E57 or PTX file, T_file_scan
    is_sampled: bool = False  # whether the points lie on a mesh's faces, and are not the file's own
    notes: tuple[str, ...] = ()  # what the user should know about how the file was read

    def select(self, rows: Array) -> CloudFile:
        """Only these rows, given as a mask or as indices."""
        attributes = {name: values[rows] for name, values in self.attributes.items()}
        return replace(self, points=self.points[rows], attributes=attributes)

    def moved(self, transform: Array, crs: CoordinateSystem | None = None) -> CloudFile:
        """The cloud in another frame, whose coordinate system is `crs`. Normals turn with the points."""
        attributes = dict(self.attributes)
        if "normals" in attributes:
            rotation = transform[:3, :3] / np.cbrt(np.linalg.det(transform[:3, :3]))  # without any scale
            attributes["normals"] = (attributes["normals"] @ rotation.T).astype(np.float32)
        viewpoint = None if self.viewpoint is None else apply(transform, self.viewpoint)
        lost = ("coordinate system",) if self.crs and self.crs.records and crs is None else ()
        with np.errstate(invalid="ignore"):  # a missing return may be infinite
            points = apply(transform, self.points)
        return CloudFile(points, viewpoint, attributes, self.unread + lost, crs)


def merge_clouds(clouds: Sequence[CloudFile]) -> CloudFile:
    """Clouds in one frame as one cloud. An attribute that only some of them have is left out, and named."""
    if len(clouds) <= 1:
        return clouds[0] if clouds else CloudFile(np.empty((0, 3)))
    filled = [cloud for cloud in clouds if len(cloud.points)]
    attributes, unread = {}, [name for cloud in clouds for name in cloud.unread]
    for name in dict.fromkeys(name for cloud in filled for name in cloud.attributes):
        parts = [cloud.attributes[name] for cloud in filled if name in cloud.attributes]
        if len(parts) < len(filled):
            unread.append(name)
        elif name == "color" and len({part.dtype for part in parts}) > 1:
            attributes[name] = np.concatenate([as_8_bits(part) for part in parts])
        else:
            attributes[name] = np.concatenate(parts)
    points = np.concatenate([cloud.points for cloud in clouds])
    crs = next((cloud.crs for cloud in clouds if cloud.crs), None)
    return CloudFile(points, None, attributes, tuple(dict.fromkeys(unread)), crs)
