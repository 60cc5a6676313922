"""The work folder, which holds all that `teaser map` needs to go on after a kill."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import hashlib
import json
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...errors import InputError
from ...geometry.priors import Prior
from ...io import CloudFile
from ...io.files import blaming, replacing
from ...io.guard import check_not_input
from ...mapping.building.drives import ScanRecord
from ...mapping.building.merge import thinned
from ...mapping.building.rules import Pair
from ...mapping.building.unordered import PairOutcome
from ...mapping.drive import Placed
from ...result import plain
from ...settings import Settings
from ..batching.pairs import Cloud, FilePair
from ..batching.running import register_missing
from ..batching.store import Record, Store, try_lock
from ..console import json_line, note

_REQUEST, _JOURNAL, _PAIRS, _KEYFRAMES = "request", "scans.jsonl", "pairs.results.jsonl", "keyframes.db"
_OURS = re.compile(
    r"request|scans\.jsonl|pairs\.results\.jsonl|keyframes\.db(-\w+)?|scan-\d+\.npy|\..+\.part"
)
# The flags that change what is measured. Outputs and workers may differ when the work goes on.
_INPUT_FLAGS = (
    "ordered",
    "every",
    "limit",
    "columns",
    "source",
    "tf_topic",
    "odom_topic",
    "odom_frame",
    "no_odometry",
    "sensor_frame",
)
_MOST_POINTS, _POINTS_PER_VOXEL_EDGE = 300_000, 4  # a larger scan is thinned for the workers
_FEW_PAIRS = 20  # are done sooner than workers start


class WorkFolder:
    def __init__(self, path: str) -> None:
        self.path = Path(path)
        self.keyframes = self.path / _KEYFRAMES

    @contextlib.contextmanager
    def opened(
        self, arguments: argparse.Namespace, files: Sequence[str], settings: Settings
    ) -> Iterator[None]:
        """What it holds is kept only if it came from the same request. It goes once the block succeeds."""
        request = _digest(arguments, files, settings)
        with contextlib.ExitStack() as stack:
            with blaming(self.path):
                self.path.mkdir(exist_ok=True)
                if foreign := [name for name in os.listdir(self.path) if not _OURS.fullmatch(name)]:
                    raise InputError(
                        f"it holds {foreign[0]}, which is not from teaser map; choose another --work"
                    )
                if not (self.path / _REQUEST).exists() and os.listdir(self.path):
                    raise InputError("its files are not from teaser map; choose another --work")
                for name in os.listdir(self.path):
                    check_not_input(self.path / name)
                stream = stack.enter_context(open(self.path / _REQUEST, "a+b", buffering=0))
                if not try_lock(stream):
                    raise InputError("another teaser map is working in it")
                stream.seek(0)
                if (before := stream.read()) != request or arguments.restart:
                    if before and not arguments.restart:
                        note(f"the inputs or settings have changed, so the work in {self.path} is done again")
                    self._clear()
                    stream.truncate(0)
                    stream.write(request)
            yield
            if not arguments.keep_work:
                self._clear()
                (self.path / _REQUEST).unlink()
                with contextlib.suppress(OSError):
                    self.path.rmdir()

    def _clear(self) -> None:
        for name in os.listdir(self.path):
            if name != _REQUEST and _OURS.fullmatch(name):
                (self.path / name).unlink()

    @contextlib.contextmanager
    def journal(self) -> Iterator[tuple[list[ScanRecord], Callable[[ScanRecord], None]]]:
        """The records so far, and a function that adds one. A line that a kill tore is dropped."""
        path, records, size = self.path / _JOURNAL, [], 0
        with open(path, "a+b") as stream:
            stream.seek(0)
            with contextlib.suppress(ValueError, TypeError, KeyError):
                for line in stream:
                    if line.endswith(b"\n"):
                        records.append(_as_record(json.loads(line)))
                        size += len(line)
            stream.truncate(size)

            def keep(record: ScanRecord) -> None:
                with blaming(path):
                    stream.write(json_line(plain(record)).encode())
                    stream.flush()

            yield records, keep


class PairWork:
    """Pairs through the machinery of `teaser batch`. Workers read cropped copies of the scans."""

    def __init__(self, folder: WorkFolder, arguments: argparse.Namespace) -> None:
        self._folder, self._arguments = folder.path.resolve(), arguments
        self._clouds: list[Cloud] = []
        self.reused = 0
        self.failures: list[str] = []

    def keep(self, cloud: CloudFile, settings: Settings) -> None:
        assert settings.voxel_size is not None
        self._settings, path = settings, self._folder / f"scan-{len(self._clouds)}.npy"
        if not path.exists():
            large = len(cloud.points) > _MOST_POINTS
            with replacing(path) as stream:
                np.save(
                    stream,
                    (thinned(cloud, settings.voxel_size / _POINTS_PER_VOXEL_EDGE) if large else cloud).points,
                )
        viewpoint = None if cloud.viewpoint is None else tuple(cloud.viewpoint.tolist())
        self._clouds.append(Cloud(path.name, str(path), viewpoint))

    def register(self, pairs: Sequence[Pair]) -> Iterator[tuple[Pair, PairOutcome]]:
        arguments, settings = self._arguments, self._settings
        listed = [
            FilePair(index, self._clouds[source], self._clouds[target], 0, settings.voxel_size)
            for index, (source, target) in enumerate(pairs)
        ]
        store = Store(str(self._folder / _PAIRS), listed, settings, ("evidence", "alternatives"))
        with store.opened(False):
            self.reused += len(store.done)
            yield from [(pairs[index], _as_outcome(record)) for index, record in store.done.items()]
            here = not arguments.scheduler and (
                (arguments.jobs or 1) == 1 or len(pairs) - len(store.done) < _FEW_PAIRS
            )
            with contextlib.closing(register_missing(arguments, listed, settings, store, here)) as finished:
                for index in finished:
                    record = store.done[index]
                    self.failures += [record["error"]] if record["error"] else []
                    yield pairs[index], _as_outcome(record)


def _digest(arguments: argparse.Namespace, files: Sequence[str], settings: Settings) -> bytes:
    stamps = [(os.path.abspath(path), Cloud(path, path).stamp()) for path in files]
    flags = [getattr(arguments, name) for name in _INPUT_FLAGS]
    request = repr(
        (__version__, len(arguments.inputs), stamps, flags, dataclasses.replace(settings, threads=0))
    )
    return hashlib.sha256(request.encode(errors="backslashreplace")).hexdigest().encode()


def _as_outcome(record: Record) -> PairOutcome:
    if record["error"] or not record["evidence"]["support"]:
        return PairOutcome([])
    poses = [np.array(each["T_target_source"]) for each in (record, *record["alternatives"])]
    return PairOutcome(poses, record["accepted"], record["evidence"]["confidence"] or 0.0)


def _as_record(fields: list[Any]) -> ScanRecord:
    """JSON has null for NaN."""
    record = ScanRecord(*fields)
    if record.placed is None:
        return record
    values = (np.array(each, float) if isinstance(each, list) else each for each in record.placed[:4])
    rest = (
        np.array(each) if isinstance(each, list) else math.nan if each is None else each
        for each in record.placed[5:]
    )
    return record._replace(placed=Placed._make([*values, Prior(*map(np.array, record.placed[4])), *rest]))
