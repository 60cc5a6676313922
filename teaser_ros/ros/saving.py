"""~/save_map: `teaser map` runs on a copy of the store, in a process of its own, as the robot drives on."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from teaser_ros_interfaces.srv import SaveMap

from ..budget import OutOfTime
from ..errors import InputError
from ..io.files import replacing
from ..io.guard import check_outputs, guarding, protect_inputs
from ..mapping.loops.file import KeyframeFile, is_store
from ..mapping.mapper import Mapper
from ..mapping.mapping_settings import MappingSettings
from ..mapping.refusals import INTERNAL_ERROR, Refusal
from ..result import Reason
from ..settings import refuse_unknown
from . import replies
from .calls import Call, Calls
from .shared import Shared

_FILES = ("output", "nav2", "trajectory", "poses", "g2o", "keyframes", "report", "plot")
_OPTIONS = ("resolution", "nav2_resolution", "nav2_heights", "g2o_for", "min_group")
_BAD_INPUT = 2  # the command's exit status


class Saving:
    def __init__(self, shared: Shared, calls: Calls, mapper: Mapper, store: Path) -> None:
        self._shared, self._mapper, self._store = shared, mapper, store
        calls.serve("~/save_map", SaveMap, self._save, _refusing)

    def _save(self, call: Call) -> Iterator[None]:
        files = self._files(call.request)
        copy, flags = files.pop("keyframes", None), _flags(call)
        if not len(self._mapper.atlas.store):
            raise InputError("there is no map yet, since no scan has been placed")
        with tempfile.TemporaryDirectory(prefix="teaser_map_") as folder:
            self._mapper.copy_store(snapshot := Path(folder, "map.db"))
            words = [*(f"--{name}={path}" for name, path in files.items()), *flags]
            summary = self._run_command(snapshot, words) if files else {"written": []}
            if copy:
                with open(snapshot, "rb") as source, replacing(copy) as stream:
                    shutil.copyfileobj(source, stream)
        written, groups = summary["written"] + ([copy] if copy else []), summary.get("groups", ())
        message = f"Wrote {', '.join(written)}."
        if len(groups) > 1:
            message += f" The map is in {len(groups)} parts, which no loop has joined yet."
        self._shared.node.get_logger().info(message)
        details = replies.key_values({"groups": len(groups)} if groups else {})
        call.reply(
            SaveMap.Response(
                success=True, reason=Reason.OK.value, message=message, written=written, details=details
            )
        )
        yield from ()

    def _files(self, request: SaveMap.Request) -> dict[str, str]:
        given = {name: getattr(request, name) for name in _FILES}
        files = {name: os.path.abspath(os.path.expanduser(path)) for name, path in given.items() if path}
        if "output" not in files and set(files) != {"keyframes"}:
            raise InputError("output must name a cloud file, or a Nav2 map's YAML")
        with guarding():
            protect_inputs([self._store])
            check_outputs(files.values())
        for path in filter(is_store, files.values()):
            KeyframeFile(path).close()  # raises if another node is writing to it
        return files

    def _run_command(self, store: Path, words: list[str]) -> dict[str, Any]:
        command = [sys.executable, "-m", "teaser_ros", "map", str(store), "--json", "--threads=1", *words]
        pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "errors": "replace"}
        with subprocess.Popen([*command, f"--work={store}.work"], cwd=store.parent, **pipes) as process:
            while True:
                try:
                    result, notes = process.communicate(timeout=0.1)
                    break
                except subprocess.TimeoutExpired:
                    if self._shared.cancel.is_set():
                        process.terminate()
                        raise OutOfTime from None
        cause = notes.strip().rpartition("\n")[2].rpartition("error: ")[2]
        if process.returncode == _BAD_INPUT:
            raise InputError(cause)
        if not result:
            raise Refusal(INTERNAL_ERROR, f"teaser map ended with status {process.returncode}: {cause}")
        return dict(json.loads(result))


def _flags(call: Call) -> list[str]:
    """The saved grid is drawn as the published one is, unless the request says otherwise."""
    options, given = (
        cast(MappingSettings, call.options),
        {each.key: each.value for each in call.request.options},
    )
    refuse_unknown(given, dict.fromkeys(_OPTIONS))
    heights = given.pop("nav2_heights", f"{options.grid_low_m} {options.grid_high_m}")
    try:
        low, high = (f"{float(word):f}" for word in heights.split())
    except ValueError as error:
        raise InputError(f"nav2_heights must be two numbers, not {heights!r}") from error
    if options.grid_resolution:
        given.setdefault("nav2_resolution", options.grid_resolution)
    return [
        "--nav2-heights",
        low,
        high,
        *(f"--{key.replace('_', '-')}={text}" for key, text in given.items()),
    ]


def _refusing(_: Call, refusal: Refusal) -> SaveMap.Response:
    return SaveMap.Response(reason=refusal.reason, message=str(refusal))
