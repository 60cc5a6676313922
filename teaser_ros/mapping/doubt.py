"""The localizer's searches of the whole map: to find the robot, and to test and prove its pose."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from ..arrays import Array
from ..budget import Budget
from ..geometry import inverse
from ..result import CertificateStatus, PoseCertificate
from ..scan_matching.evidence import TRACKING, overlay
from ..scan_matching.map import Map
from ..scan_matching.place import Placement, agrees, place
from ..scan_matching.proof import prove
from ..scan_matching.scan import Scan
from ..scan_matching.search import Scope, count_places, is_same_pose
from ..scan_matching.tracker import Tracker
from ..scan_matching.verdict import beats
from ..settings import Settings

_LONGEST_WAIT = {True: 100, False: 4}  # key scans between two searches, with a pose and without
_EAGER_SEARCHES = 8  # without a pose, each of the first key scans is searched for
_REST = 6.0  # times its last duration, for which a routine search in the background waits


class Answer(NamedTuple):
    """Of one search. Its poses become those of a later scan through `T_searched_scan`."""

    placement: Placement
    believed: bool  # whether there was a belief to test
    refuted: bool  # another pose explains what the believed one does not
    contested: bool  # one seems to, by too little to tell
    T_searched_recent: Array

    def poses(self, recent: Tracker) -> list[Array]:
        return [each.pose @ self.T_searched_recent @ recent.pose for each in self.placement.found]


class Doubt:
    """It searches at once after `restart`, and then ever more rarely, but only when there are new key scans.

    With `background`, a thread does the work, and `poll` never waits for it.
    """

    def __init__(self, site: Map, settings: Settings, background: bool) -> None:
        self._site, self._settings = site, settings
        self._worker = ThreadPoolExecutor(1, "search") if background else None
        self._cancel = threading.Event()
        self._rested_at = 0.0
        self.restart(None)

    def restart(self, recent: Tracker | None) -> None:
        """Forget the scans before the present one, which may be of another place, and what they showed."""
        self._cancel.set()
        self._cancel = threading.Event()
        self._search: Future[Answer] | None = None
        self._proof: Future[tuple[PoseCertificate, float | None]] | None = None
        self._due_key = recent.map.added if recent else 1
        self._first_key = self._due_key + (recent is not None and not recent.is_at_key)
        self._guesses: list[Array] = []  # T_map_recent
        self.has_answered = False
        self.certificate: PoseCertificate | None = None
        self.proved_s: float | None = None  # the stamp of the scan that it is about

    def close(self) -> None:
        self._cancel.set()
        if self._worker:
            self._worker.shutdown(wait=False, cancel_futures=True)

    def poll(
        self, recent: Tracker, scan: Scan, believed: Array | None, urgent: bool, stamp_s: float | None
    ) -> Answer | None:
        """The answer of a search that has just ended. One starts if it is due."""
        keys = recent.map.added - self._first_key + 1
        rested = urgent or keys <= 1 or not self._worker or time.monotonic() > self._rested_at
        if not self._search and not self._proof and recent.map.added >= self._due_key and rested:
            wait = 1 if urgent and keys < _EAGER_SEARCHES else min(max(keys, 1), _LONGEST_WAIT[not urgent])
            self._due_key, self._stamp_s = recent.map.added + wait, stamp_s
            self._merged = recent.merged(scan, keys)
            guesses = [guess @ recent.pose for guess in self._guesses]
            job = self._merged, scan, believed, guesses, inverse(recent.pose), Budget(cancel=self._cancel)
            self._search = self._submit(self._answer, *job)
        answer = None
        if self._search and self._search.done():
            answer, self._search, self.has_answered = self._search.result(), None, True
            self._found = [each.pose for each in answer.placement.found]
            self._guesses = [pose @ answer.T_searched_recent for pose in self._found]
        return answer

    def prove(self, T_map_searched: Array) -> None:
        """Begin the proof for the scans of the last answer."""
        if self._settings.pose_certificate != "never":
            job = self._merged, T_map_searched, self._found, self._stamp_s, Budget(cancel=self._cancel)
            self._proof = self._submit(self._prove, *job)

    def collect(self, recent: Tracker) -> None:
        """Take a proof that has ended. A certified pose needs no test for a long while."""
        if self._proof and self._proof.done():
            (self.certificate, self.proved_s), self._proof = self._proof.result(), None
            if self.certificate.status is CertificateStatus.CERTIFIED:
                self._due_key = recent.map.added + _LONGEST_WAIT[True]

    def _submit(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        def timed() -> Any:
            start = time.monotonic()
            result = work(*arguments)
            self._rested_at = max(self._rested_at, start) + (1 + _REST) * (time.monotonic() - start)
            return result

        if self._worker:
            return self._worker.submit(timed)
        done: Future[Any] = Future()
        done.set_result(work(*arguments))
        return done

    def _prove(
        self, scan: Scan, pose: Array, rivals: list[Array], stamp_s: float | None, budget: Budget
    ) -> tuple[PoseCertificate, float | None]:
        pose = overlay(scan, self._site, pose, TRACKING[1:]).pose if len(scan.parts) > 1 else pose
        return prove(scan, self._site, pose, rivals, self._settings, budget), stamp_s

    def _answer(
        self,
        merged: Scan,
        latest: Scan,
        believed: Array | None,
        guesses: Sequence[Array],
        back: Array,
        budget: Budget,
    ) -> Answer:
        """This may run on the worker, so it changes nothing but the scans that it is given."""
        site, limits = self._site, (self._settings.strictness, self._settings.threads, budget)
        if believed is None:
            placement = place(merged, site, Scope(guesses=guesses), *limits)
            if not placement.accepted and merged is not latest:
                alone = place(latest, site, Scope(), *limits)  # the robot may have come from off the map
                if alone.accepted and (
                    not placement.is_ambiguous or is_same_pose(latest, alone.belief[0], placement.belief[0])
                ):
                    placement = alone
            return Answer(placement, False, False, False, back)
        own = overlay(merged, site, believed, TRACKING, rays=True)
        merged.up, guesses = believed[:3, :3].T @ site.up, [*guesses, own.pose]
        if not is_same_pose(merged, own.pose, believed):  # ICP has left it, so that pose is a rival
            own = overlay(merged, site, believed, (), rays=True)
        placement = place(merged, site, Scope(guesses=guesses, expected=own.pose), *limits)
        best = placement.found[0] if placement.found else own
        if placement.measured is None or is_same_pose(merged, own.pose, best.pose):
            return Answer(placement, True, False, False, back)
        differs = not agrees(placement.measured, own.pose, merged)  # as further along a corridor it does not
        refuted = differs and beats(best, own, merged, count_places(merged, site, None))
        contested = differs and best.support >= own.support and beats(best, own, merged, 1.0)
        return Answer(placement, True, refuted, contested, back)
