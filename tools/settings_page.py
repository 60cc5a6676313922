"""Write docs/settings.md and the parameter files in config/ from the settings' own definitions."""

import textwrap
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

import yaml

from teaser_ros.mapping import mapping_settings, robot_settings
from teaser_ros.mapping.parameters import NodeSettings, ParameterSet, parameter_default
from teaser_ros.settings import Settings, Spec, specs

ROOT = Path(__file__).resolve().parents[1]
NOTICE = "Written by `make docs` from teaser_ros/settings.py and teaser_ros/mapping/parameters.py."
GROUPS = {"Registration": Settings, "Registration node": NodeSettings}
ABOUT = (
    "Each is a keyword of the library's functions, a flag of `teaser` (such as `--voxel-size`), and a "
    "parameter of the registration node that a service request can override. None has to be set, except "
    "`noise_bound` for correspondences. In ROS and YAML, 0 means unset.",
    "Clouds ignore `inlier_selection`, `k_core_share`, `clique_work` and `max_correspondences`, and "
    "`estimate_scale` is an error for them. The settings of the rotation and translation solvers change "
    "their pose only if `refine` is false. Correspondences ignore `voxel_size`, `refine`, `min_overlap`, "
    "`min_range`, `max_range` and `body_box`. The last three crop scans, but never a map.",
)


def as_yaml(value: object) -> str:
    return '""' if value == "" else yaml.safe_dump(value).splitlines()[0]


def row(spec: Spec) -> str:
    default = "unset" if spec.default is None else f"`{as_yaml(spec.default)}`"
    others = [f"`{each}`" for each in spec.choices or () if each != spec.default and each not in spec.help]
    cells = (f"`{spec.name}`", default, spec.help + (f" Also {', '.join(others)}." if others else ""))
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def paragraphs(*texts: str) -> list[str]:
    return ["\n".join(textwrap.wrap(text, 120, break_on_hyphens=False)) for text in texts]


def page() -> str:
    """The nodes' own parameters are described once, in their files."""
    table = ["| Name | Default | Meaning |", "|---|---|---|", *map(row, specs(Settings).values())]
    shared = ", ".join(f"`{name}`" for name in robot_settings.LOCALIZATION.specs if name in specs(Settings))
    files = (
        "Each node's file lists all its parameters, with their meanings, defaults and limits: "
        "[registration](../config/registration.yaml), [localization](../config/localization.yaml) and "
        "[mapping](../config/mapping.yaml)."
    )
    robot = f"It and `Localizer` use {shared}. Of the values of `motion`, only `planar` matters."
    blocks = ["# Settings", f"<!-- {NOTICE} -->", *paragraphs(files), "## Registration", *paragraphs(*ABOUT)]
    return "\n\n".join([*blocks, "\n".join(table), "## Localization node", *paragraphs(robot)]) + "\n"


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
    return config({title: specs(group).values() for title, group in GROUPS.items()}, NOTICE)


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
