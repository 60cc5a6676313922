"""Scans in files: which files of a folder are scans, their order, their stamps and their odometry."""

from __future__ import annotations

import argparse
import dataclasses
import functools
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError, MissingExtraError
from ...geometry import inverse
from ...io import CloudFile, read_cloud_file, read_scans
from ...io.clouds import READ_SUFFIXES, TEXT_SUFFIXES
from ...io.files import blaming
from ...io.poses import find_calibration, has_vertical_y, moves_along_z
from ...io.tum import read_poses
from ...mapping.building.reference import match_stamps
from ...mapping.building.scans import MapScan, Reader
from ...settings import Settings
from ..console import note

_STATION_SUFFIXES = (".e57", ".ptx")
_SIDE_SUFFIXES = (".txt", ".csv", ".tsv")  # beside binary scans, these hold poses, times or notes
_MOST_NOTES = 5


def scans_in(folder: str, leave_out: Collection[Path], columns: str | None) -> list[str]:
    """In natural order, so that 9 comes before 10."""
    with blaming(folder):
        found = [
            path
            for path in Path(folder).iterdir()
            if path.suffix.lower() in READ_SUFFIXES and not path.name.startswith(".") and not path.is_dir()
            if path.resolve() not in leave_out
        ]
        if not found:
            known = " ".join(READ_SUFFIXES)
            raise InputError(f"this folder is no bag, and holds no file that ends in {known}{_hint(folder)}")
    if all(path.suffix.lower() in _SIDE_SUFFIXES for path in found) and (hint := _hint(folder)):
        _check_any_is_a_scan(found, columns, hint)
    beside = [path for path in found if path.suffix.lower() in _SIDE_SUFFIXES]
    if beside and 2 * len(beside) <= sum(path.suffix.lower() not in TEXT_SUFFIXES for path in found):
        note(f"{folder}: not taken for scans: {', '.join(path.name for path in beside[:_MOST_NOTES])}")
        found = [path for path in found if path not in beside]
    return [str(path) for path in sorted(found, key=_natural_key)]


def _hint(folder: str) -> str:
    """A SLAM program's output folder holds poses and times, and its scans one level down."""
    binary = set(READ_SUFFIXES) - set(TEXT_SUFFIXES)
    inner = sorted({str(path.parent) for path in Path(folder).glob("*/*") if path.suffix.lower() in binary})
    return f"; the scans may be in {', '.join(inner[:_MOST_NOTES])}" if inner else ""


def _check_any_is_a_scan(paths: list[Path], columns: str | None, hint: str) -> None:
    faults = []
    for path in sorted(paths):
        try:
            read_cloud_file(path, columns=columns)
            return
        except InputError as error:
            faults.append(error)
    raise InputError(f"{faults[0]}{hint}")


def _natural_key(path: Path) -> tuple[object, ...]:
    if (stamp_ns := _stamp_in(path)) is not None:
        return 0, stamp_ns, path.name
    parts = re.split(r"([0-9]+)", path.name)
    return 1, [int(part) if place % 2 else part.lower() for place, part in enumerate(parts)], path.name


def _stamp_in(path: Path) -> int | None:
    """Of a name such as 1700000000.25.pcd or 1700000000250000.bin, in nanoseconds."""
    found = re.fullmatch(r"([0-9]{10})(?:\.([0-9]+)|([0-9]{3}|[0-9]{6}|[0-9]{9}))?", path.stem)
    if not found or found[1][0] not in "12":  # KITTI counts its scans with ten digits
        return None
    return round(Decimal(f"{found[1]}.{found[2] or found[3] or 0}") * 10**9)


class FileScans:
    """Each station of an E57 or PTX file is a scan of its own."""

    def __init__(
        self,
        name: str,
        paths: Sequence[str],
        odometry: str | None,
        arguments: argparse.Namespace,
        settings: Settings,
    ) -> None:
        self.name, self._paths = name, paths
        self._options = {"max_points": settings.max_points, "columns": arguments.columns, "sample_mesh": True}
        self._notes: dict[str, None] = {}
        self._counts = [self._count_scans(path) for path in paths]
        names = [
            path if count == 1 else f"{path} scan {station + 1}"
            for path, count in zip(paths, self._counts, strict=True)
            for station in range(count)
        ]
        stamps = [_stamp_in(Path(name)) for name in names]
        self._stamps_ns = [None] * len(names) if None in stamps else stamps
        self._odometry: Sequence[Array | None] = [None] * len(names)
        if odometry:
            self._read_odometry(odometry)
        self._chosen = range(0, len(names), arguments.every)[: arguments.limit]
        self.scan_names = [names[index] for index in self._chosen]

    def readers(self) -> Iterator[Reader]:
        index = itertools.count()
        for path, count in zip(self._paths, self._counts, strict=True):
            stations = self._stations(path) if count > 1 else itertools.repeat(None)
            for station, scan in zip(itertools.islice(stations, count), index, strict=False):
                if scan in self._chosen:
                    yield functools.partial(self._read, path, station, scan)

    def notes(self) -> list[str]:
        notes = list(self._notes)
        more = len(notes) - _MOST_NOTES
        return notes[:_MOST_NOTES] + [f"and {more:,} more notes on how files were read"] * (more > 0)

    def _count_scans(self, path: str) -> int:
        if Path(path).suffix.lower() not in _STATION_SUFFIXES:
            return 1
        return max(sum(1 for _ in self._stations(path)), 1)

    def _stations(self, path: str) -> Iterator[CloudFile | InputError]:
        try:
            yield from read_scans(path, attributes=True, **self._options)
        except MissingExtraError:
            raise
        except InputError as error:
            yield error

    def _read(
        self, path: str, station: CloudFile | InputError | None, scan: int, attributes: bool
    ) -> MapScan:
        if isinstance(station, InputError):
            raise station
        if station is None and Path(path).suffix.lower() in _STATION_SUFFIXES:
            return self._read(
                path, next(self._stations(path), InputError(f"{path}: it holds no scan")), scan, attributes
            )
        cloud = station or read_cloud_file(path, attributes=attributes, **self._options)
        self._notes.update(dict.fromkeys(f"{path}: {text}" for text in cloud.notes))
        cloud = cloud if attributes else dataclasses.replace(cloud, attributes={})
        return MapScan(cloud, self._odometry[scan], self._stamps_ns[scan])

    def _read_odometry(self, path: str) -> None:
        """By stamp where the files are named by theirs, and else line by line."""
        stamps_ns, found = read_poses(path)
        poses = self._of_the_lidar(path, found)
        if stamps_ns is not None and None not in self._stamps_ns:
            rows = match_stamps(np.array(self._stamps_ns), stamps_ns)
            if (rows >= 0).all() or (rows >= 0).any() and len(poses) != len(rows):
                self._odometry = [poses[row] if row >= 0 else None for row in rows]
                if lacking := np.count_nonzero(rows < 0):
                    self._notes[f"warning: {path} has no pose at the stamps of {lacking:,} scans"] = None
                return
        if len(poses) != len(self._odometry):
            raise InputError(
                f"{path} has {len(poses):,} poses for the {len(self._odometry):,} scans of {self.name}; "
                "give one line for each scan, or a TUM file and scans that are named by their stamps"
            )
        self._odometry = poses
        self._stamps_ns = self._stamps_ns if stamps_ns is None else stamps_ns.tolist()

    def _of_the_lidar(self, path: str, poses: Array) -> Sequence[Array | None]:
        """KITTI's own poses are a camera's, and its calib.txt says where the LiDAR is."""
        folders = [Path(path).parent, *Path(self._paths[0]).absolute().parents[:2]]
        if moves_along_z(poses) and (calibration := find_calibration(folders)):
            source, T_camera_lidar = calibration
            self._notes[f"{path} holds a camera's poses; they are moved to the LiDAR by {source}"] = None
            return list(inverse(T_camera_lidar) @ poses @ T_camera_lidar)
        if has_vertical_y(poses):
            self._notes[
                f"warning: the odometry in {path} does not fit the scans and is left out: it is a camera's, "
                "with z forward and y vertical. Give the scans' own poses in a frame with z up, or put "
                "KITTI's calib.txt beside it"
            ] = None
            return [None] * len(poses)
        return list(poses)
