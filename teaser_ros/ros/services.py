"""The services that register what the request holds. They only reply, and publish nothing."""

from __future__ import annotations

from collections.abc import Iterator

from teaser_ros_interfaces.srv import RegisterClouds, RegisterCorrespondences

from ..arrays import Array
from ..errors import InputError
from ..io.pointcloud2 import decode_xyz
from ..mapping.parameters import for_clouds
from ..registration import register_clouds, register_correspondences
from ..settings import Settings
from . import replies, requests
from .calls import Call, Calls
from .certifying import Answer, solve


def advertise(calls: Calls) -> None:
    calls.serve("~/register_clouds", RegisterClouds, _clouds, _clouds_response)
    calls.serve("~/register_correspondences", RegisterCorrespondences, _matches, _matches_response)


def _clouds(call: Call) -> Iterator[None]:
    hints = call.request.hints
    settings = requests.overridden(for_clouds(call.settings), hints.settings)
    solved = solve(
        register_clouds,
        settings,
        call.shared.cancel,
        source=_points(call.request, "source", settings),
        target=_points(call.request, "target", settings),
        source_viewpoint=requests.optional_vector(hints.source_viewpoint),
        target_viewpoint=requests.optional_vector(hints.target_viewpoint),
        **requests.knowledge_in(hints),
    )
    call.reply_certified([solved], lambda outcomes: _clouds_response(call, outcomes[0]))
    yield from ()


def _points(request: RegisterClouds.Request, name: str, settings: Settings) -> Array:
    try:
        return decode_xyz(getattr(request, name), settings.max_points)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _clouds_response(call: Call, outcome: Answer) -> RegisterClouds.Response:
    source, target = requests.tidy(call.request.source.header), requests.tidy(call.request.target.header)
    return RegisterClouds.Response(result=replies.registration(outcome, source, target, call.arrived))


def _matches(call: Call) -> Iterator[None]:
    hints = call.request.hints
    settings = requests.overridden(call.settings, hints.settings)
    matches = requests.matches_in(call.request.correspondences, settings)
    solved = solve(
        register_correspondences, settings, call.shared.cancel, **matches, **requests.knowledge_in(hints)
    )
    call.reply_certified([solved], lambda outcomes: _matches_response(call, outcomes[0]))
    yield from ()


def _matches_response(call: Call, outcome: Answer) -> RegisterCorrespondences.Response:
    source, target = requests.headers_of(call.request.correspondences)
    return RegisterCorrespondences.Response(
        result=replies.registration(outcome, source, target, call.arrived)
    )
