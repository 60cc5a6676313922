"""The services for loop closure: keyframes are sent once, and then named by their ids."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from geometry_msgs.msg import Pose, Quaternion
from std_msgs.msg import Header
from teaser_ros_interfaces import msg
from teaser_ros_interfaces.srv import (
    AddKeyframe,
    CloseLoop,
    FindLoops,
    ListKeyframes,
    RemoveFromRun,
    RemoveKeyframes,
)

from ..arrays import Array
from ..budget import Budget, OutOfTime
from ..errors import InputError
from ..mapping.keyframes import Keyframes, Loop
from ..mapping.loops.keyframe import Keyframe
from ..mapping.pairing import StreamScan
from ..mapping.parameters import MEGABYTE, for_clouds
from ..mapping.refusals import NO_CANDIDATES, Refusal
from ..registration import register_clouds
from ..registration.certificates import uncertified_if_refused
from ..result import ADVICE, Reason
from . import geometry, replies, requests
from .calls import Call, Calls
from .certifying import Answer, Solved, solve
from .shared import Shared

MAX_CANDIDATES = 1000  # in one call of close_loop
_DONE: dict[str, Any] = {"success": True, "reason": Reason.OK.value}
_RUNS = ("run", "candidate_run")  # close_loop has no list of options, so these go among its settings


class Loops:
    def __init__(self, shared: Shared) -> None:
        self._store = Keyframes(shared.options.keyframe_file or None, settings=for_clouds(shared.settings))
        self._evictions = 0

    def advertise(self, calls: Calls) -> None:
        calls.serve("~/add_keyframe", AddKeyframe, self._add, self._not_added)
        calls.serve("~/find_loops", FindLoops, self._find, _refusing(FindLoops))
        calls.serve("~/close_loop", CloseLoop, self._close, _not_closed)
        calls.serve("~/list_keyframes", ListKeyframes, self._list, _refusing(ListKeyframes))
        calls.serve("~/remove_keyframes", RemoveKeyframes, self._remove, _refusing(RemoveKeyframes))
        calls.serve("~/remove_from_run", RemoveFromRun, self._remove_from_run, _refusing(RemoveFromRun))

    def close(self) -> None:
        self._store.close()

    def values(self) -> dict[str, object]:
        return {
            "keyframes": len(self._store),
            "keyframe_bytes": self._store.nbytes,
            "keyframes_evicted": self._evictions,
            "keyframes_described": self._store.cache.prepared,
        }

    def _add(self, call: Call) -> Iterator[None]:
        request, options = call.request, {item.key: item.value for item in call.request.options}
        for key in options.keys() - {"run", "odometry", "replace"}:
            raise InputError(f"unknown option {key!r}; add_keyframe has run, odometry and replace")
        replace = _true_or_false("replace", options.get("replace", "false"))
        scan = StreamScan.from_message(request.cloud, call.settings.max_points)
        added = self._store.add(
            request.id,
            scan.points,
            run=options.get("run", ""),
            T_odom_sensor=_odometry(options["odometry"]) if "odometry" in options else None,
            gravity=requests.optional_vector(request.gravity),
            viewpoint=requests.optional_vector(request.viewpoint),
            stamp_ns=scan.stamp_ns,
            frame=scan.frame,
            replace=replace,
            max_bytes=math.inf if self._store.path else call.options.max_keyframe_mb * MEGABYTE,
            settings=for_clouds(call.settings),
        )
        self._evictions += len(added.evicted)
        details = {"replaced": str(added.replaced).lower()}
        details |= {f"evicted_run.{at}": key.run for at, key in enumerate(added.evicted) if key.run}
        response = AddKeyframe.Response(**_DONE, **self._stored(), details=replies.key_values(details))
        response.evicted_ids = [key.id for key in added.evicted]
        if added.replaced:
            happened = "replaced one with the same id" if replace else "was already stored"
            response.message = f"Keyframe {request.id} {happened}."
        call.reply(response)
        yield from ()

    def _not_added(self, _: Call, refusal: Refusal) -> AddKeyframe.Response:
        return AddKeyframe.Response(reason=refusal.reason, message=str(refusal), **self._stored())

    def _stored(self) -> dict[str, Any]:
        return {"stored_keyframes": len(self._store), "stored_bytes": int(self._store.nbytes)}

    def _find(self, call: Call) -> Iterator[None]:
        request = call.request
        requests.refuse_options(request.options)
        settings = requests.overridden(for_clouds(call.settings), request.settings)
        try:
            loops = self._store.find_loops(
                request.query_id,
                run=request.run,
                among=request.among or None,
                include_refused=request.include_refused,
                min_travel_m=call.options.min_loop_travel_m,
                settings=settings,
                budget=Budget(settings.timeout_s, cancel=call.shared.cancel),
            )
        except OutOfTime as error:
            if call.shared.cancel.is_set():
                raise
            raise Refusal(Reason.TIMEOUT.value, ADVICE[Reason.TIMEOUT]) from error
        query = _header(self._store.get(request.query_id, run=request.run))
        call.reply(FindLoops.Response(**_DONE, loops=[self._message(loop, query, call) for loop in loops]))
        yield from ()

    def _message(self, loop: Loop, query: Header, call: Call) -> msg.Loop:
        candidate = _header(self._store.get(loop.candidate_id, run=loop.candidate_run))
        return msg.Loop(
            candidate_id=loop.candidate_id,
            candidate_run=loop.candidate_run,
            result=replies.registration(
                uncertified_if_refused(loop.result, loop.result.settings), query, candidate, call.arrived
            ),
            confirmed_by=loop.confirmed_by,
            contradicted=loop.contradicted,
        )

    def _list(self, call: Call) -> Iterator[None]:
        requests.refuse_options(call.request.options)
        runs = [msg.Run(name=run, ids=ids) for run in self._store.runs() if (ids := self._store.ids(run))]
        call.reply(ListKeyframes.Response(**_DONE, runs=runs))
        yield from ()

    def _remove(self, call: Call) -> Iterator[None]:
        runs = dict.fromkeys(["", *self._store.runs()]) if call.request.all else [""]
        call.reply(RemoveKeyframes.Response(**_DONE, **self._removed(call.request, list(runs))))
        yield from ()

    def _remove_from_run(self, call: Call) -> Iterator[None]:
        requests.refuse_options(call.request.options)
        call.reply(RemoveFromRun.Response(**_DONE, **self._removed(call.request, [call.request.run])))
        yield from ()

    def _removed(self, request: Any, runs: list[str]) -> dict[str, list[int]]:
        asked = None if request.all else request.ids
        removed = [id for run in runs for id in self._store.remove(asked, run=run)]
        return {"removed_ids": removed, "unknown_ids": sorted(set(request.ids) - set(removed))}

    def _close(self, call: Call) -> Iterator[None]:
        request, store = call.request, self._store
        if len(request.candidate_ids) > MAX_CANDIDATES:
            raise InputError(
                f"there are {len(request.candidate_ids):,} candidates, more than the {MAX_CANDIDATES:,} "
                "that one call takes; find_loops chooses among all keyframes"
            )
        runs = {item.name: item.value.string_value for item in request.settings if item.name in _RUNS}
        overrides = [item for item in request.settings if item.name not in _RUNS]
        settings = requests.overridden(for_clouds(call.settings), overrides)
        priors, query = _priors(request), store.get(request.query_id, run=runs.get("run", ""))
        if not priors:
            message = "No candidates were given; name some, or call find_loops, which finds its own."
            call.reply(CloseLoop.Response(success=True, reason=NO_CANDIDATES, message=message))
            return
        items: list[Solved | Refusal] = []
        targets = dict.fromkeys(priors, Header())
        for key, prior in priors.items():
            if items:
                yield  # a scan that waits goes between two candidates
            try:
                pair = store.prepare_pair(query.id, key, **runs, settings=settings, cancel=call.shared.cancel)
                targets[key] = _header(pair.candidate)
                solved = solve(register_clouds, pair.settings, call.shared.cancel, **pair.arguments, **prior)
                items.append(dataclasses.replace(solved, result=pair.in_given_rows(solved.result)))
            except Exception as error:  # one bad candidate does not spoil the others
                items.append(call.shared.refusal(error, call.name))

        def respond(outcomes: list[Answer]) -> CloseLoop.Response:
            return CloseLoop.Response(**_DONE, results=_ranked(call, outcomes, _header(query), targets))

        call.reply_certified(items, respond)


def _header(keyframe: Keyframe) -> Header:
    return geometry.header(keyframe.stamp_ns, keyframe.frame)


def _true_or_false(name: str, text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise InputError(f"the option {name} must be true or false, not {text[:200]!r}")
    return text.lower() == "true"


def _odometry(text: str) -> Array:
    try:
        x, y, z, qx, qy, qz, qw = map(float, text.split())
    except ValueError:
        raise InputError(f"odometry must be the numbers 'x y z qx qy qz qw', not {text[:200]!r}") from None
    orientation = Quaternion(x=qx, y=qy, z=qz, w=qw)
    return geometry.from_pose(Pose(position=geometry.point(np.array([x, y, z])), orientation=orientation))


def _priors(request: CloseLoop.Request) -> dict[int, dict[str, Any]]:
    """The keywords for each distinct candidate."""
    keys = request.candidate_ids
    if not request.priors:
        return {key: {} for key in keys}
    if len(request.priors) != len(keys):
        raise InputError(f"there are {len(request.priors)} priors for {len(keys)} candidates")
    return {key: requests.prior_of(prior) for key, prior in zip(keys, request.priors, strict=True)}


def _ranked(call: Call, outcomes: list[Answer], source: Header, targets: dict[int, Header]) -> list[Any]:
    results = [
        msg.LoopCandidate(id=key, result=replies.registration(outcome, source, target, call.arrived))
        for (key, target), outcome in zip(targets.items(), outcomes, strict=True)
    ]
    return sorted(results, key=_merit, reverse=True)


def _merit(candidate: msg.LoopCandidate) -> tuple[bool, float, int]:
    return candidate.result.accepted, candidate.result.evidence.confidence, candidate.result.evidence.support


def _refusing(service: Any) -> Any:
    return lambda _, refusal: service.Response(reason=refusal.reason, message=str(refusal))


def _not_closed(call: Call, refusal: Refusal) -> CloseLoop.Response:
    ids = call.request.candidate_ids
    targets = dict.fromkeys(ids if len(ids) <= MAX_CANDIDATES else (), Header())
    results = _ranked(call, [refusal] * len(targets), Header(), targets)
    return CloseLoop.Response(reason=refusal.reason, message=str(refusal), results=results)
