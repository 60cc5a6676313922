"""Progress bars on stderr."""

from __future__ import annotations

import sys
from typing import Any

from ..errors import MissingExtraError, require
from .console import note


class ProgressBars:
    """One bar for each stage. Call it as a `Progress`, and close it."""

    def __init__(self) -> None:
        self._stage: str | None = None
        self._bar: Any = None
        try:
            self._tqdm: Any = require("tqdm", "batch", "the progress bar")
        except MissingExtraError as error:  # no reason to refuse the work
            self._tqdm = None
            note(error)

    def __call__(self, stage: str, done: int, total: int) -> None:
        if self._tqdm is None:
            return
        if stage != self._stage:
            self.close()
            interval_s = 0.2 if sys.stderr.isatty() else 30  # a log file needs few updates
            self._stage, self._bar = (
                stage,
                self._tqdm.tqdm(
                    desc=stage,
                    total=total,
                    initial=done,
                    unit="",
                    mininterval=interval_s,
                    maxinterval=60,
                    delay=0.5,
                ),
            )
        self._bar.total = max(total, done)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._stage = self._bar = None
