"""Every setting, written once. ROS parameters, command-line flags and the reference page come from here."""

from __future__ import annotations

import dataclasses
import difflib
import functools
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .errors import InputError

_Group = TypeVar("_Group")
_NUMBERS = (float, int, numbers.Real)  # the first two are far quicker to test
_TRUTHS = {**dict.fromkeys(["true", "yes", "on"], True), **dict.fromkeys(["false", "no", "off"], False)}


@dataclass(frozen=True)
class Spec:
    """What a setting accepts. A default of None means "unset", which configuration files write as 0."""

    name: str
    kind: type
    default: Any
    help: str
    choices: tuple[str, ...] = ()
    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    parse: Callable[[Any], Any] | None = None  # replaces the checks above

    def checked(self, value: Any) -> Any:
        """`value` as this setting's own type, or an `InputError` that says what is expected."""
        if value is None and self.default is None:
            return None
        if self.parse is not None:
            return self.parse(value)
        if self.kind is bool:
            if isinstance(value, bool | np.bool_):
                return bool(value)
        elif self.kind is str:
            if isinstance(value, str) and (not self.choices or value in self.choices):
                return str(value)
        elif isinstance(value, _NUMBERS) and not isinstance(value, bool) and self._in_range(value):
            return self.kind(value)
        raise InputError(f"{self.name} must be {self.expected}, not {value!r}")

    @property
    def expected(self) -> str:
        if self.choices:
            return "one of " + ", ".join(self.choices)
        noun = {bool: "true or false", str: "text", int: "a whole number", float: "a finite number"}
        limits = (("above", self.above), ("at least", self.at_least), ("at most", self.at_most))
        stated = " and ".join(f"{word} {limit:g}" for word, limit in limits if limit is not None)
        return f"{noun[self.kind]} {stated}".strip()

    def _in_range(self, value: Any) -> bool:
        return bool(
            abs(value) < math.inf
            and (self.kind is float or value == int(value))
            and (self.above is None or value > self.above)
            and (self.at_least is None or value >= self.at_least)
            and (self.at_most is None or value <= self.at_most)
        )


def parse_value(spec: Spec, text: str) -> Any:
    """`text` as the setting's type. What is not of that type stays text, for `Spec.checked` to refuse."""
    word = text.strip().lower()
    if spec.kind is str:
        return word if word in spec.choices else text
    if spec.kind is bool:
        return _TRUTHS.get(word, text)
    if spec.default is None and word in ("auto", "null", "~"):
        return None
    for kind in (int, float):
        try:
            return kind(word[:300])
        except ValueError:
            continue
    return text


def setting(default: Any, help: str, **accepts: Any) -> Any:
    """A dataclass field with its help text, and the `choices` or limits of `Spec`."""
    return dataclasses.field(default=default, metadata={"help": help, **accepts})


def specs(group: type) -> dict[str, Spec]:
    """The settings of a dataclass whose fields were made by `setting`, by name."""
    return _specs(group)


@functools.cache
def _specs(group: Any) -> dict[str, Spec]:
    return {
        field.name: Spec(
            field.name,
            float if field.default is None else type(field.default),
            field.default,
            **field.metadata,
        )
        for field in dataclasses.fields(group)
    }


def validate(group: Any) -> None:
    """Check and normalise every field of a frozen group of settings; its `__post_init__` calls this."""
    for name, spec in specs(type(group)).items():
        value = getattr(group, name)
        if value is not spec.default:
            object.__setattr__(group, name, spec.checked(value))


def refuse_unknown(keys: Iterable[str], known: Collection[str]) -> None:
    """Refuse a misspelt key, naming the nearest right one."""
    for key in keys:
        if key not in known:
            nearest = difflib.get_close_matches(str(key), list(known), n=1, cutoff=0.0)[0]
            raise InputError(f"unknown setting {key!r}; did you mean {nearest!r}?")


def updated(group: _Group, changes: Mapping[str, Any], *, zero_unsets: bool = False) -> _Group:
    """A copy of `group` with `changes`. ROS and YAML have no None, so they pass `zero_unsets`."""
    known = specs(type(group))
    refuse_unknown(changes, known)
    values = {
        name: None if zero_unsets and known[name].default is None and _is_zero(value) else value
        for name, value in changes.items()
    }
    return dataclasses.replace(group, **values)  # type: ignore[type-var]


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and value == 0


def _box_text(value: Any) -> str:
    """A box as text, since ROS parameters and flags share that type. The library takes six numbers too."""
    try:
        words = value.replace(",", " ").strip("[]() ").split() if isinstance(value, str) else value
        corners = np.array(words, float).ravel()
    except (TypeError, ValueError):
        corners = np.zeros(1)
    if len(corners) not in (0, 6) or not (corners[:3] < corners[3:]).all():
        raise InputError(
            f"body_box must be six numbers, x0 y0 z0 x1 y1 z1, with the lower corner first, not {value!r}"
        )
    return " ".join(map(repr, corners.tolist()))


@dataclass(frozen=True)
class Settings:
    """The settings of a registration. Each is also a keyword of every top function."""

    # The problem
    voxel_size: float | None = setting(
        None, "Edge of the downsampling grid, in the clouds' unit. Unset: chosen from the data.", above=0
    )
    noise_bound: float | None = setting(
        None,
        "Largest error of a right match, in the points' unit. Correspondences need it; clouds take it from "
        "the voxel size when it is unset.",
        above=0,
    )
    estimate_scale: bool = setting(False, "Estimate a scale too. For correspondences only.")
    motion: str = setting(
        "free",
        "free: any rotation. yaw: about gravity only, which is the z axis unless gravity is given. "
        "planar: x, y and yaw, for 2D scans.",
        choices=("free", "yaw", "planar"),
    )
    refine: bool = setting(True, "Refine the pose by ICP. If false, it is fitted to the matches alone.")

    # The verdict
    min_overlap: float = setting(
        0.1, "The share of the smaller cloud that must lie on the other.", at_least=0, at_most=1
    )
    strictness: float = setting(
        1.0, "Multiplies the evidence that acceptance needs. Above 1 refuses more poses.", above=0
    )

    # The certificate
    certifier: str = setting(
        "branch_and_bound",
        "How the rotation is proved optimal for the selected matches.",
        choices=("branch_and_bound", "douglas_rachford", "sdp", "none"),
    )
    certificate_gap: float = setting(
        1e-3, "Relative gap between cost and lower bound that counts as proved.", above=0, at_most=1
    )
    max_boxes: int = setting(2_000_000, "Boxes that branch and bound may examine.", at_least=27)
    douglas_rachford_iterations: int = setting(200, "Iterations that Douglas-Rachford may take.", at_least=1)
    douglas_rachford_gamma: float = setting(
        1.999999, "The relaxation factor of the Douglas-Rachford step.", above=0, at_most=2
    )
    max_douglas_rachford_vectors: int = setting(300, "Most vectors that Douglas-Rachford takes.", at_least=1)
    sdp_iterations: int = setting(5000, "Iterations that the semidefinite solver may take.", at_least=1)
    max_sdp_vectors: int = setting(50, "Most vectors that the semidefinite relaxation takes.", at_least=1)
    error_bounds: str = setting(
        "scatter",
        "Which worst-case error bounds a result carries. plain and tighter are the paper's, for few inliers.",
        choices=("scatter", "plain", "tighter"),
    )

    # The solver
    inlier_selection: str = setting(
        "exact",
        "How mutually consistent matches are chosen: a maximum clique, a greedy one, the innermost k-core, "
        "or not at all.",
        choices=("exact", "greedy", "k_core", "none"),
    )
    k_core_share: float = setting(
        0.5,
        "For inlier_selection k_core: the core is used if its degree exceeds this share of the matches. "
        "Otherwise a greedy clique is used.",
        at_least=0,
        at_most=1,
    )
    clique_work: int = setting(
        200_000_000, "Limit on the exact clique search, in operations on 64-bit words.", at_least=0
    )
    max_hypotheses: int = setting(
        200, "How many smaller cliques are tried, to find poses that rival the best one.", at_least=0
    )
    rotation_solver: str = setting(
        "gnc_tls",
        "The robust cost of the rotation. gnc_tls: truncated least squares. fgr: Geman-McClure.",
        choices=("gnc_tls", "fgr"),
    )
    rotation_tims: str = setting(
        "sparse",
        "Which pairs of the selected matches the rotation is fitted to. complete: all pairs. chain: each "
        "match with the next. sparse: all pairs of a small set, and a few for each match of a large one.",
        choices=("sparse", "chain", "complete"),
    )
    gnc_factor: float = setting(1.4, "How fast graduated non-convexity tightens its cost.", above=1)
    gnc_iterations: int = setting(100, "Iterations that graduated non-convexity may take.", at_least=1)
    gnc_tolerance: float = setting(1e-6, "Change of cost at which graduated non-convexity ends.", at_least=0)
    voting: str = setting(
        "tls",
        "What the votes on scale and translation optimise: truncated least squares, or the inlier count.",
        choices=("tls", "consensus"),
    )
    translation_solver: str = setting(
        "componentwise",
        "Whether the translation is voted on one axis at a time, or as a whole vector.",
        choices=("componentwise", "vector"),
    )

    # Limits
    timeout_s: float = setting(10.0, "Deadline for one registration, certificate included.", above=0)
    threads: int = setting(0, "Most threads that one call uses. 0: one for each core, up to 8.", at_least=0)
    max_correspondences: int = setting(50_000, "Most correspondences in one problem.", at_least=3)
    max_points: int = setting(50_000_000, "Most points in one cloud or file.", at_least=1)

    # Cropping of scans. A map is never cropped.
    min_range: float | None = setting(None, "Points nearer to the sensor than this are dropped.", above=0)
    max_range: float | None = setting(None, "Points further from the sensor than this are dropped.", above=0)
    body_box: str = setting(
        "",
        "The robot's own body, whose points are dropped: the lower and the upper corner of a box in the "
        "scan's frame, as six numbers 'x0 y0 z0 x1 y1 z1'.",
        parse=_box_text,
    )
    deskew: str = setting(
        "auto",
        "How the times of a scan's points are used when localising and mapping: forward as they are, "
        "backward for a driver that publishes its rays against their time order, or off. auto decides from "
        "the scans.",
        choices=("auto", "forward", "backward", "off"),
    )

    # The pose certificate
    pose_certificate: str = setting(
        "auto",
        "Which poses get the pose certificate. auto means accepted in the node and in teaser register, and "
        "never elsewhere or if certifier is none.",
        choices=("auto", "accepted", "always", "never"),
    )
    certified_rotation_rad: float = setting(
        math.radians(15),
        "A pose is certified if every transform that fits the matches as well lies within this angle of it, "
        "and within certified_translation. The default is 15 degrees.",
        above=0,
    )
    certified_translation: float | None = setting(
        None,
        "The distance within which such transforms must lie, measured at the inliers' centroid in the "
        "target's unit. Unset: twice the noise bound.",
        above=0,
    )
    pose_certificate_work: int = setting(
        100_000_000,
        "Work that the pose certificate may spend, counted in tests of one match against one box of poses.",
        at_least=0,
    )

    def __post_init__(self) -> None:
        validate(self)
        self._check_ranges()

    def _check_ranges(self) -> None:
        if self.min_range and self.max_range and self.min_range >= self.max_range:
            raise InputError(f"min_range = {self.min_range:g} must be below max_range = {self.max_range:g}")


_DEFAULTS = Settings()


def resolve(settings: Settings | None, changes: Mapping[str, Any]) -> Settings:
    """A call's settings. Recent answers are kept, since checking the changes is much of a small solve."""
    if settings is not None and not isinstance(settings, Settings):
        raise InputError(f"settings must be a teaser_ros.Settings, not {type(settings).__name__}")
    if not changes:
        return _DEFAULTS if settings is None else settings
    try:
        return _recently_changed(settings, **changes)
    except TypeError:  # a value such as a list cannot be looked up
        return _changed(settings, changes)


@functools.lru_cache(maxsize=32, typed=True)
def _recently_changed(settings: Settings | None, /, **changes: Any) -> Settings:
    return _changed(settings, changes)


def _changed(settings: Settings | None, changes: Mapping[str, Any]) -> Settings:
    known = specs(Settings)
    refuse_unknown(changes, known)
    copy = object.__new__(Settings)
    values = vars(settings or _DEFAULTS).copy()
    for name, value in changes.items():
        values[name] = known[name].checked(value)
    object.__setattr__(copy, "__dict__", values)
    copy._check_ranges()
    return copy
