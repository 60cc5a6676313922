"""Why an attempt ended with no `Result` at all."""

from __future__ import annotations

from ..budget import OutOfTime
from ..errors import InputError
from ..result import Reason

BUSY = "busy"
INVALID_INPUT = "invalid_input"
UNKNOWN_KEYFRAME = "unknown_keyframe"
EVICTED_KEYFRAME = "evicted_keyframe"
ID_IN_USE = "id_in_use"
NO_CANDIDATES = "no_candidates"
STORE_ERROR = "store_error"
INTERNAL_ERROR = "internal_error"


class KeyframeError(InputError):
    """A keyframe that is not stored, or cannot be. `reason` is as in the node's replies."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class StoreError(KeyframeError):
    """The store's file cannot be used. The message says why."""

    def __init__(self, message: str) -> None:
        super().__init__(STORE_ERROR, message)


class Refusal(Exception):
    """A reason for programs, and a sentence for people."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason

    @classmethod
    def of(cls, error: Exception) -> Refusal:
        if isinstance(error, Refusal | KeyframeError):
            return cls(error.reason, str(error))  # without the traceback, which holds on to clouds
        if isinstance(error, InputError):
            return cls(INVALID_INPUT, str(error))
        if isinstance(error, OutOfTime):  # descriptions have no deadline, so only cancelling raises this
            return cls(Reason.CANCELLED.value, "The node is shutting down.")
        return cls(INTERNAL_ERROR, f"{type(error).__name__}: {error}")
