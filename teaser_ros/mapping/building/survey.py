"""A first look at scans in no order: which can be used, at what voxel size, and which look alike."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...budget import Budget
from ...clouds.prepared import PreparedCloud, prepare
from ...clouds.sweeps import crop
from ...clouds.voxel_size import common_size, size_range
from ...errors import InputError, MissingExtraError
from ...io import CloudFile
from ...registration import warm_up
from ...result import ADVICE
from ...scan_matching.motion import as_scan
from ...scan_matching.scan import is_2d
from ...settings import Settings
from ...verdict.preconditions import cloud_fault, is_empty
from .scans import Progress, Reader, Run
from .similarity import sample_descriptors, similarities

_SIZE_SAMPLES = 30  # scans from which the voxel size is chosen


class Survey(NamedTuple):
    used: list[int]  # the scans that can be used; the next three follow this list
    clouds: list[PreparedCloud]
    headers: list[CloudFile]  # without their points
    likeness: Array
    skipped: dict[int, str]
    settings: Settings  # for registering the prepared clouds
    cropping: Settings  # as given


def survey_scans(
    run: Run,
    settings: Settings,
    progress: Progress,
    keep: Callable[[CloudFile, Settings], object] | None = None,
) -> Survey:
    """Only one raw scan is in memory at a time. `keep` is given each that is used, cropped."""
    warm_up(wait=False)
    sized = _sized(run, settings)
    assert sized.voxel_size is not None
    survey, descriptors = Survey([], [], [], np.zeros((0, 0)), {}, sized, settings), []
    for scan, read in enumerate(run.readers()):
        try:
            raw = _read(read, settings)
            planar = sized.motion == "planar"
            cloud = prepare(raw.points, sized.voxel_size, raw.viewpoint, planar, settings.threads, Budget())
            if fault := cloud_fault(cloud):
                raise InputError(f"at a voxel size of {sized.voxel_size:g}: {ADVICE[fault]}")
        except MissingExtraError:
            raise
        except InputError as error:
            survey.skipped[scan] = str(error)
        else:
            if keep:
                keep(raw, sized)
            survey.used.append(scan)
            survey.headers.append(dataclasses.replace(raw, points=np.zeros((0, 3))))
            descriptors.append(sample_descriptors(cloud, settings.threads))
            # Where other processes register the pairs, the descriptors need not be held here.
            survey.clouds.append(dataclasses.replace(cloud, _described={}) if keep else cloud)
        progress("reading", scan + 1, run.size)
    return survey._replace(likeness=similarities(descriptors)) if descriptors else survey


def _read(read: Reader, settings: Settings) -> CloudFile:
    cloud = read(False).cloud
    points = crop(as_scan(cloud.points, "the scan", settings), settings, cloud.viewpoint)
    if is_empty(points):
        raise InputError("the scan has too few usable points")
    return dataclasses.replace(cloud, points=points)


def _sized(run: Run, settings: Settings) -> Settings:
    """With the motion and the voxel size that suit most scans. One odd scan must not set them for all."""
    flat, ranges = [], []
    for read in itertools.islice(run.readers(), 0, None, run.size // _SIZE_SAMPLES + 1):
        try:
            points = _read(read, settings).points
        except InputError:
            continue
        flat.append(settings.motion == "planar" or is_2d(points))
        if not settings.voxel_size and (found := size_range(points, flat[-1], Budget())):
            ranges.append(found)
    usual = (
        sorted(ranges, key=lambda each: max(each.wanted, each.finest))[len(ranges) // 2] if ranges else None
    )
    return dataclasses.replace(
        settings,
        voxel_size=settings.voxel_size or common_size([usual]),
        motion="planar" if flat and all(flat) else settings.motion,
        certifier="none",
        min_range=None,
        max_range=None,
        body_box="",
    )
