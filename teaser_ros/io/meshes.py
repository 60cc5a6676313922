"""STL, OBJ and the faces of a PLY, through trimesh."""

from __future__ import annotations

import io
import logging
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError, MissingExtraError, require
from .cloud_file import CloudFile
from .files import bytes_left, damaged
from .records import Request, check_count
from .text import open_text

SURFACE_SAMPLES = 50_000
# A mesh is coarse if triangles with an edge above this share of its diagonal cover this share of its area.
_LONG_EDGE, _COARSE_AREA = 0.02, 0.1

logging.getLogger("trimesh").addHandler(logging.NullHandler())  # or it prints tracebacks over bad normals


def read(stream: BinaryIO, request: Request, kind: str) -> CloudFile:
    mesh = _load(stream, kind)
    vertices = np.array(mesh.vertices, float)
    vertices = np.unique(vertices, axis=0) if kind == "stl" else vertices  # STL repeats them for each face
    check_count(len(vertices), request.limit)
    cloud = CloudFile(vertices, unread=("faces",) if len(getattr(mesh, "faces", ())) else ())
    return _sampled(mesh, cloud, request.limit) if request.sample_mesh else cloud


def sample_ply(stream: BinaryIO, vertices: CloudFile, limit: int) -> CloudFile:
    """The vertices are sound whatever becomes of the faces, so a failure here is only a note."""
    try:
        return _sampled(_load(stream, "ply"), vertices, limit)
    except InputError as error:
        cause = str(error) if isinstance(error, MissingExtraError) else f"they cannot be read: {error}"
        return replace(vertices, notes=(f"the mesh's faces were not sampled, since {cause}",))


def _load(stream: BinaryIO, kind: str) -> Any:
    with damaged("the installed trimesh does not import; beside NumPy 1.21 it must be older than version 5"):
        trimesh = require("trimesh", "meshes", "reading a mesh")
    size, start = bytes_left(stream), stream.read(84)
    stream.seek(0)
    source: Any = stream
    if kind == "obj" or kind == "stl" and size != 84 + 50 * int.from_bytes(start[80:], "little"):
        with open_text(stream) as text:
            source = io.BytesIO(text.read().encode())
    with damaged(f"the {kind.upper()} file is damaged or truncated"):
        scene = trimesh.load_scene(source, kind, process=False, skip_materials=True)
        mesh = scene.to_geometry() if scene.geometry else None
        if mesh is None or np.shape(mesh.vertices)[1:] != (3,) or not len(mesh.vertices):
            raise InputError(f"it holds no whole mesh: the file is truncated, or is no {kind.upper()} file")
    return mesh


def _sampled(mesh: Any, vertices: CloudFile, limit: int) -> CloudFile:
    """Points spread evenly over the faces, unless the vertices already cover the surface, as a scan's do."""
    if not len(getattr(mesh, "faces", ())):
        return vertices
    with damaged("the faces are damaged"):
        corners, areas = mesh.triangles, mesh.area_faces
    if not 0 < areas.sum() < np.inf:
        return vertices
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    if areas[longest > _LONG_EDGE * mesh.scale].sum() < _COARSE_AREA * areas.sum():
        return vertices
    count = min(SURFACE_SAMPLES, limit)
    points, _ = require("trimesh.sample", "meshes", "sampling a mesh").sample_surface(mesh, count, seed=0)
    note = (
        f"its {len(vertices.points):,} vertices do not cover its faces, so {count:,} points on them are used"
    )
    return CloudFile(np.array(points, float), is_sampled=True, notes=(note,))
