"""Write docs/settings.md and the parameter files in config/ from the settings' own definitions."""

import textwrap
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

import yaml

from teaser_ros.mapping import mapping_settings, robot_settings
from teaser_ros.mapping.parameters import REGISTRATION, NodeSettings, ParameterSet, parameter_default
from teaser_ros.settings import Settings, Spec, specs

ROOT = Path(__file__).resolve().parents[1]
NOTICE = "Written by `make docs` from teaser_ros/settings.py and teaser_ros/mapping/parameters.py."
GROUPS = (
    (
        "Registration",
        Settings,
        "Each is a keyword of the library's functions, a flag of `teaser` (such as `--voxel-size`), and a "
        "parameter of the registration node that a service request can override. None has to be set, except "
        "`noise_bound` for correspondences. In ROS and YAML, 0 means unset.\n"
        "Clouds ignore `inlier_selection`, `k_core_share`, `clique_work` and `max_correspondences`, and "
        "`estimate_scale` is an error for them. The settings of the rotation and translation solvers change "
        "their pose only if `refine` is false. Correspondences ignore `voxel_size`, `refine`, `min_overlap`, "
        "`min_range`, `max_range` and `body_box`. The last three crop scans, but never a map.",
    ),
    (
        "Registration node",
        NodeSettings,
        "[Its file](../config/registration.yaml) also gives the values that each setting accepts.",
    ),
)


def as_yaml(value: object) -> str:
    return '""' if value == "" else yaml.safe_dump(value).splitlines()[0]


def row(spec: Spec) -> str:
    default = "unset" if spec.default is None else f"`{as_yaml(spec.default)}`"
    others = [f"`{each}`" for each in spec.choices or () if each != spec.default and each not in spec.help]
    cells = (f"`{spec.name}`", default, spec.help + (f" Also {', '.join(others)}." if others else ""))
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def section(title: str, about: str, listed: Iterable[Spec]) -> list[str]:
    lines = ["", f"## {title}", ""]
    for paragraph in about.splitlines():
        lines += [*textwrap.wrap(paragraph, 120, break_on_hyphens=False), ""]
    return [*lines, "| Name | Default | Meaning |", "|---|---|---|", *map(row, listed)]


def robot_sections() -> list[str]:
    """They have rows only for the parameters that are new, or that differ from those above."""
    robot, mapping = robot_settings.LOCALIZATION.specs, mapping_settings.MAPPING.specs
    shared = ", ".join(f"`{name}`" for name in robot if name in specs(Settings))
    return [
        *section(
            "Localization node",
            f"It and `Localizer` use {shared}. Of the values of `motion`, only `planar` matters. "
            "[Its file](../config/localization.yaml) has all its parameters. These are new, or differ:",
            [spec for spec in robot.values() if spec != REGISTRATION.specs.get(spec.name)],
        ),
        *section(
            "Mapping node",
            "[Its file](../config/mapping.yaml) has most of the localization node's parameters, and these:",
            [spec for spec in mapping.values() if spec != robot.get(spec.name)],
        ),
    ]


def page() -> str:
    lines = ["# Settings", "", f"<!-- {NOTICE} -->"]
    for title, group, about in GROUPS:
        lines += section(title, about, specs(group).values())
    return "\n".join([*lines, *robot_sections()]) + "\n"


def config(groups: dict[str, Iterable[Spec]], source: str) -> str:
    lines = [
        "# Every parameter at its default; 0 leaves an optional one unset. Keep those that you change in a",
        "# file of your own, and start the node with params_file:=that file.",
        f"# {source}",
        "/**:",
        "  ros__parameters:",
    ]
    for title, group in groups.items():
        lines.append(f"    # ---- {title} ----")
        for spec in group:
            accepted = "" if spec.expected in ("text", "true or false") else f" ({spec.expected})"
            lines += [f"    # {line}" for line in textwrap.wrap(spec.help + accepted, 100)]
            lines += [f"    {spec.name}: {as_yaml(parameter_default(spec))}", ""]
    return "\n".join(lines)


def registration_config() -> str:
    return config({title: specs(group).values() for title, group, _ in GROUPS}, NOTICE)


def robot_config(module: ModuleType, parameters: ParameterSet) -> str:
    groups = {title: [parameters.specs[name] for name in names] for title, names in module.GROUPS.items()}
    source = f"{module.__name__.replace('.', '/')}.py"
    return config(groups, f"Written by `make docs` from {source}. None needs changing.")


FILES = {
    "docs/settings.md": page,
    "config/registration.yaml": registration_config,
    "config/localization.yaml": lambda: robot_config(robot_settings, robot_settings.LOCALIZATION),
    "config/mapping.yaml": lambda: robot_config(mapping_settings, mapping_settings.MAPPING),
}

if __name__ == "__main__":
    for name, text in FILES.items():
        (ROOT / name).write_text(text(), encoding="utf-8")
        print(f"Wrote {name}")
