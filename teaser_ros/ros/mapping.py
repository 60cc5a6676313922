"""The mapping node: scans in; map -> odom, the robot's pose and a growing map out."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import time
from pathlib import Path
from typing import Any, cast

from ..errors import InputError
from ..io.sweeps import TimedCloud
from ..mapping.building.graph import require_gtsam
from ..mapping.mapper import Mapper
from ..mapping.mapping_settings import MAPPING, MappingSettings
from ..mapping.parameters import with_parameters
from ..mapping.robot import Engine, RobotFix
from .calls import Calls
from .live_map import LiveMap
from .queues import Job, Worker, one_step
from .robot_node import TRACKING, RobotNode
from .saved_pose import own_folder
from .saving import Saving

_STORING_S = 3.0  # for the last keyframes; ros2 launch waits 5 s after Ctrl-C


class MappingNode(RobotNode):
    """The solver's thread only tracks. Closing loops, drawing the map and saving it have a thread each."""

    job = "mapping"
    builds_map = True

    def __init__(self, **arguments: Any) -> None:
        require_gtsam()
        super().__init__(MAPPING, **arguments)
        given, lossless = self.options.keyframe_file, self.options.lossless
        self._path = Path(given).expanduser().absolute() if given else self._new_store()
        self._mapper = Mapper(
            self._path, background=not lossless, history=False, settings=self.shared.settings
        )
        self._live = LiveMap(self.shared, self._mapper, self.proofs)
        self._saver = Worker("saving", self.shared.fault)
        self._calls = Calls(self.shared, self._saver)
        Saving(self.shared, self._calls, self._mapper, self._path)
        self.shared.parameters.check = self._check_parameters
        if stored := len(self._mapper.atlas.store):
            self.get_logger().info(f"Continuing the {stored:,} keyframes in {self._path}")
        else:
            self.get_logger().info(f"Keeping the new map in {self._path}")
        self.restart()
        self.begin()

    @property
    def options(self) -> MappingSettings:
        return cast(MappingSettings, self.shared.options)

    @property
    def calls_in_progress(self) -> int:
        return len(self._calls.in_progress)

    def engine(self) -> tuple[Engine, str]:
        return self._mapper, self.options.map_frame

    def on_tick(self) -> None:
        super().on_tick()
        if not self.is_preparing:
            self._live.follow()

    def status(self) -> tuple[list[str], dict[str, object]]:
        warnings, values = super().status()
        store = self._mapper.atlas.store
        sizes = {"keyframes": len(store), "keyframe_bytes": store.nbytes}
        return warnings, {**values, "keyframe_file": self._path, **sizes, "maps_drawn": self._live.drawn}

    def stop(self, timeout_s: float) -> bool:
        """If the solver is still busy the store stays open, which loses no more than a kill does."""
        solver_ended = super().stop(timeout_s)
        self._calls.cancel()
        if solver_ended:
            self._saver.offer("close", Job(one_step(self._close), self.shared.fault))
        return self._saver.close(_STORING_S) and self._live.close(0.1) and solver_ended

    def _new_store(self) -> Path:
        """No drive is lost for want of a file's name, and none is mixed with that of another site."""
        try:
            (folder := own_folder()).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot keep the map in {folder}: {error}; give keyframe_file") from error
        return folder / f"map_{time.strftime('%Y-%m-%d_%H-%M-%S')}_{os.getpid()}.db"

    def _close(self) -> None:
        self._mapper.close()
        if not (self.options.keyframe_file or len(self._mapper.atlas.store)):
            with contextlib.suppress(OSError):
                self._path.unlink()

    def _check_parameters(self, values: dict[str, Any]) -> None:
        if with_parameters(self.shared.settings, self.options, values)[0] != self.shared.settings:
            raise InputError("that cannot change while a map is being built; restart the node with it")

    # This runs on the solver's thread.

    def locate(self, engine: Engine, sweep: TimedCloud) -> RobotFix:
        if self.state != TRACKING:
            self._live.forget_proof()
        found = super().locate(engine, sweep)
        proof, age_s = self._live.note(found, sweep.stamp_ns)
        return dataclasses.replace(
            found, fix=dataclasses.replace(found.fix, certificate=proof, certificate_age_s=age_s)
        )
