"""The services for loop closure: keyframes are sent once, and then named by their ids."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from std_msgs.msg import Header
from teaser_ros_interfaces.msg import LoopCandidate
from teaser_ros_interfaces.srv import AddKeyframe, CloseLoop, RemoveKeyframes

from ..errors import InputError
from ..mapping.keyframes import Keyframes
from ..mapping.pairing import Scan
from ..mapping.parameters import for_clouds
from ..mapping.refusals import Refusal
from ..mapping.tracking import gravity_of, with_size_for
from ..registration import register_clouds
from ..result import Reason
from . import geometry, replies, requests
from .calls import Call, Calls
from .certifying import Answer, Solved, solve
from .shared import Shared

_DONE: dict[str, Any] = {"success": True, "reason": Reason.OK.value}


class Loops:
    def __init__(self, shared: Shared) -> None:
        self._store = Keyframes(shared.cancel)

    def advertise(self, calls: Calls) -> None:
        calls.serve("~/add_keyframe", AddKeyframe, self._add, self._not_added)
        calls.serve("~/remove_keyframes", RemoveKeyframes, self._remove, _not_removed)
        calls.serve("~/close_loop", CloseLoop, self._close, _not_closed)

    def values(self) -> dict[str, object]:
        return {
            "keyframes": len(self._store),
            "keyframe_bytes": self._store.nbytes,
            "keyframes_evicted": self._store.evictions,
            "keyframes_described": self._store.cache.prepared,
        }

    def _add(self, call: Call) -> Iterator[None]:
        request = call.request
        requests.refuse_options(request.options)
        scan = Scan.from_message(request.cloud, call.settings.max_points)
        scan.viewpoint = requests.optional_vector(request.viewpoint)
        scan.gravity = requests.optional_vector(request.gravity)
        if scan.gravity is not None and not 0 < np.abs(scan.gravity).max() < np.inf:
            raise InputError("gravity must be finite and not zero")  # now, rather than at every later use
        evicted = self._store.add(request.id, scan, for_clouds(call.settings), call.options)
        call.reply(AddKeyframe.Response(**_DONE, evicted_ids=evicted, **self._stored()))
        yield from ()

    def _not_added(self, _: Call, refusal: Refusal) -> AddKeyframe.Response:
        return AddKeyframe.Response(reason=refusal.reason, message=str(refusal), **self._stored())

    def _stored(self) -> dict[str, Any]:
        return {"stored_keyframes": len(self._store), "stored_bytes": int(self._store.nbytes)}

    def _remove(self, call: Call) -> Iterator[None]:
        asked = list(dict.fromkeys(call.request.ids))
        removed = self._store.remove(None if call.request.all else asked)
        unknown = sorted(set(asked) - set(removed))
        call.reply(RemoveKeyframes.Response(**_DONE, removed_ids=removed, unknown_ids=unknown))
        yield from ()

    def _close(self, call: Call) -> Iterator[None]:
        request, store = call.request, self._store
        settings = requests.overridden(for_clouds(call.settings), request.settings)
        priors, query = _priors(request), store.scan(request.query_id)
        items: list[Solved | Refusal] = []
        targets = dict.fromkeys(priors, Header())
        for key, prior in priors.items():
            if items:
                yield  # a scan that waits goes between two candidates
            try:
                if key == request.query_id:
                    raise InputError(f"keyframe {key} is the query itself, which would close a false loop")
                candidate = store.scan(key)
                targets[key] = geometry.header_of(candidate)
                sized = with_size_for(settings, query, candidate)
                source, target = (store.described(scan, sized, call.options) for scan in (query, candidate))
                clouds = {"source": source, "target": target}
                known = {**prior, **gravity_of(query, candidate)}
                items.append(solve(register_clouds, sized, call.shared.cancel, **clouds, **known))
            except Exception as error:  # one bad candidate does not spoil the others
                items.append(call.shared.refusal(error, call.name))

        def respond(outcomes: list[Answer]) -> CloseLoop.Response:
            results = _ranked(call, outcomes, geometry.header_of(query), targets)
            return CloseLoop.Response(**_DONE, results=results)

        call.reply_certified(items, respond)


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
        LoopCandidate(id=key, result=replies.registration(outcome, source, target, call.arrived))
        for (key, target), outcome in zip(targets.items(), outcomes, strict=True)
    ]
    return sorted(results, key=_merit, reverse=True)


def _merit(candidate: LoopCandidate) -> tuple[bool, float, int]:
    return candidate.result.accepted, candidate.result.evidence.confidence, candidate.result.evidence.support


def _not_removed(_: Call, refusal: Refusal) -> RemoveKeyframes.Response:
    return RemoveKeyframes.Response(reason=refusal.reason, message=str(refusal))


def _not_closed(call: Call, refusal: Refusal) -> CloseLoop.Response:
    targets = dict.fromkeys(call.request.candidate_ids, Header())
    results = _ranked(call, [refusal] * len(targets), Header(), targets)
    return CloseLoop.Response(reason=refusal.reason, message=str(refusal), results=results)
