"""The files that `teaser map` writes. Each large group has its own, since no pose relates two groups."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import itertools
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io import nav2
from ...io.clouds import READ_SUFFIXES
from ...io.files import replacing
from ...io.g2o import G2oEdge, dump_graph
from ...io.guard import check_outputs, is_device
from ...io.writing import cloud_suffix, dump_cloud, tum_line
from ...mapping.building.merge import Merger
from ...mapping.building.scans import Progress
from ...mapping.loops.file import KeyframeFile, is_store
from ...mapping.occupancy import GridDrawing
from ...verdict.covariance import information_for_g2o
from .. import report
from ..console import json_line, note
from ..inputs import note_dropped
from ..report import map_page, map_plot
from ..report.map_views import MapView
from .inputs import Inputs
from .summary import Summary

_FLAGS = ("output", "nav2", "trajectory", "poses", "g2o", "keyframes", "report", "plot")
_SMALL_SHARE, _MOST_GROUPS = 0.05, 6  # of the scans, under which a group gets no files; and how many do


class MapOutputs:
    """The constructor checks that every output can be written, so that a mistake shows before the work."""

    def __init__(self, arguments: argparse.Namespace, inputs: Inputs) -> None:
        self._arguments, self.written = arguments, list[str]()
        self._cloud_path, self._grid_path = arguments.output, arguments.nav2
        if nav2.is_map(arguments.output):
            if arguments.nav2:
                raise InputError("--output is a Nav2 map already; leave --nav2 out, or make --output a cloud")
            self._cloud_path, self._grid_path = None, arguments.output
        else:
            cloud_suffix(arguments.output)
        if self._grid_path and not nav2.is_map(self._grid_path):
            raise InputError(f"cannot write {self._grid_path}: a Nav2 map's name must end in .yaml")
        if arguments.nav2_heights[0] >= arguments.nav2_heights[1]:
            raise InputError("--nav2-heights takes the lower height first")
        if arguments.keyframes and not inputs.is_drive:
            raise InputError("only a drive has keyframes; give --ordered if the files are one")
        if arguments.keyframes:
            _check_store_is_free(arguments.keyframes)
        report.check_request(arguments)
        paths = [path for name in _FLAGS if (path := getattr(arguments, name))]
        paths += [nav2.map_image_path(self._grid_path)] if self._grid_path else []
        check_outputs(paths)
        folders = {Path(folder).resolve() for folder in inputs.folders}
        for path in map(Path, paths):
            if path.suffix.lower() in READ_SUFFIXES and path.resolve().parent in folders:
                raise InputError(
                    f"the output {path} would lie among the scans, and be taken for one next time"
                )

    def write(self, summary: Summary, keyframes: Path, progress: Progress) -> None:
        """Each file is written under a temporary name, and all are renamed at the end."""
        arguments, built = self._arguments, summary.built
        groups = self._groups_to_write(summary)
        self._grid_path = self._grid_path or (self._grid_beside_cloud() if built.flat.all() else None)
        mergers, drawings = self._merge(summary, groups, progress)
        grids = {
            self._named(self._grid_path, f"group{group}" * bool(group)): drawing.grid()
            for group, drawing in drawings.items()
        }
        with contextlib.ExitStack() as self._drafts:
            shown = {}
            for group in groups:
                cloud, tag = (
                    dataclasses.replace(mergers.pop(group).cloud(), viewpoint=None),
                    f"group{group}" * bool(group),
                )
                if self._cloud_path:
                    path = self._named(self._cloud_path, tag)
                    note_dropped(path, dump_cloud(self._open(path), cloud_suffix(path), cloud))
                if arguments.trajectory:
                    self._write_trajectory(summary, group, tag)
                if arguments.g2o:
                    _dump_group_graph(
                        self._open(self._named(arguments.g2o, tag)), summary, group, arguments.g2o_for
                    )
                shown[group] = cloud.points
            self._write_whole_files(summary, shown, keyframes)
            for path, grid in grids.items():
                check_outputs([nav2.map_image_path(path)] * (path != self._grid_path))
                nav2.write_map(path, grid)
                self.written.append(path)

    def _groups_to_write(self, summary: Summary) -> list[int]:
        sizes = np.bincount(summary.built.groups)[: summary.built.group_count]
        if least := self._arguments.min_group:
            count = int(np.sum(sizes >= least))
        else:  # a scan that is alone is in its own file or message already
            count = min(int(np.sum(sizes >= max(_SMALL_SHARE * sizes.sum(), 2))), _MOST_GROUPS)
        count = max(count, 1)
        if small := np.count_nonzero(sizes[count:] > 1):
            note(f"{small:,} of the groups are small and get no files; --min-group 2 writes them")
        return list(range(count))

    def _merge(
        self, summary: Summary, groups: Sequence[int], progress: Progress
    ) -> tuple[dict[int, Merger], dict[int, GridDrawing]]:
        """One pass over the input serves all groups."""
        arguments, built = self._arguments, summary.built
        mergers = {group: built.merger(arguments.resolution) for group in groups}
        drawings = {group: built.drawing(arguments.nav2_resolution) for group in groups if self._grid_path}
        for group, cloud in built.placed_scans(groups, bool(self._cloud_path), progress):
            mergers[group].add(cloud)
            if drawings:
                drawings[group].add_slice(cloud, None if built.flat.all() else arguments.nav2_heights)
        return mergers, drawings

    def _grid_beside_cloud(self) -> str | None:
        """2D scans get a Nav2 map unasked, but it replaces only one that came with an earlier cloud."""
        path = Path(self._cloud_path).with_suffix(".yaml")
        files = [path, nav2.map_image_path(path)]
        try:
            check_outputs(files)
            if any(file.exists() for file in files) and not (
                os.path.exists(self._cloud_path) and all(file.exists() for file in files)
            ):
                raise InputError(f"{path} or its image is there already")
        except InputError as error:
            note(f"no Nav2 map is written, since {error}; name one with --nav2")
            return None
        return None if is_device(self._cloud_path) else str(path)

    def _write_trajectory(self, summary: Summary, group: int, tag: str) -> None:
        """Drives that ran at the same time get a file each."""
        members, run_of, stamps_ns = summary.members(group), summary.built.run_of, summary.stamps_ns
        drives = sorted(
            (members[run_of[members] == run] for run in np.unique(run_of[members])),
            key=lambda scans: stamps_ns[scans].min(),
        )
        files = {tag: np.concatenate(drives)}
        if any(stamps_ns[early].max() >= stamps_ns[late].min() for early, late in itertools.pairwise(drives)):
            drives.sort(key=lambda scans: scans[0])
            files = {tag: drives[0]} | {
                f"{tag}.drive{run_of[each[0]] + 1}".lstrip("."): each for each in drives[1:]
            }
        for own_tag, scans in files.items():
            stream = self._open(self._named(self._arguments.trajectory, own_tag))
            stream.writelines(
                tum_line(int(stamps_ns[scan]), summary.built.poses[scan]).encode() for scan in scans
            )

    def _write_whole_files(self, summary: Summary, clouds: dict[int, Array], keyframes: Path) -> None:
        arguments = self._arguments
        if arguments.poses:
            self._open(arguments.poses).write(json_line(summary.poses()).encode())
        if arguments.keyframes:
            _check_store_is_free(arguments.keyframes)  # a node may have opened it during the work
            with open(keyframes, "rb") as store:
                shutil.copyfileobj(store, self._open(arguments.keyframes))
        if arguments.report or arguments.plot:
            view = MapView.of(summary, clouds)
            if arguments.report:
                self._open(arguments.report).write(map_page.render(view).encode())
            if arguments.plot:
                map_plot.save(self._open(arguments.plot), Path(arguments.plot).suffix[1:].lower(), view)

    def _named(self, path: str, tag: str) -> str:
        """Such as map.group1.pcd for map.pcd."""
        if not tag:
            return path
        if is_device(path):
            return os.devnull
        tagged = str(Path(path).with_suffix(f".{tag}{Path(path).suffix}"))
        check_outputs([tagged])
        return tagged

    def _open(self, path: str) -> BinaryIO:
        if self.written:
            self._stream.flush()  # so that a full disk shows before any file takes its place
        self._stream: BinaryIO = self._drafts.enter_context(replacing(path))
        self.written.append(path)
        return self._stream


def _check_store_is_free(path: str) -> None:
    """A node whose store was replaced would go on writing to a file that no longer has a name.

    Opening the store also rolls back a journal left by a crash, which would damage the new file.
    """
    if is_store(path):
        KeyframeFile(path).close()


def _dump_group_graph(stream: BinaryIO, summary: Summary, group: int, reader: str) -> None:
    built, members = summary.built, summary.members(group).tolist()
    edges = (
        G2oEdge(edge.target, edge.source, edge.T_target_source, information_for_g2o(edge))
        for edge in built.edges
        if edge.accepted and built.groups[edge.source] == group
    )
    names = {scan: summary.names[scan] for scan in members}
    dump_graph(stream, names, {scan: built.poses[scan] for scan in members}, edges, reader)
