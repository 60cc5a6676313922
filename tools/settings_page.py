"""Write docs/settings.md and the parameter files in config/ from the settings' own definitions."""

import textwrap
from collections.abc import Iterable
from pathlib import Path

import yaml

from teaser_ros.mapping import robot_settings
from teaser_ros.mapping.parameters import NodeSettings, parameter_default
from teaser_ros.settings import Settings, Spec, specs

ROOT = Path(__file__).resolve().parents[1]
NOTICE = "Written by `make docs` from teaser_ros/settings.py and teaser_ros/mapping/parameters.py."
GROUPS = (
    (
        "Registration",
        Settings,
        "Each is a keyword of the library's functions, a flag of `teaser` (`--voxel-size`), a parameter "
        "of the node, and an override in a service request. ROS and YAML write an unset value as 0. "
        "Clouds ignore `inlier_selection`, `k_core_share`, `clique_work` and `max_correspondences`, and "
        "refuse `estimate_scale`. With clouds, the settings of the rotation and translation solvers change "
        "the pose only if `refine` is false. Correspondences ignore `voxel_size`, `refine`, `min_overlap` "
        "and the cropping.",
    ),
    (
        "Node",
        NodeSettings,
        "Parameters of the node; [its page](node.md) tells how they work together. Like those above, they "
        "can be changed while it runs.",
    ),
)


def as_yaml(value: object) -> str:
    return '""' if value == "" else yaml.safe_dump(value).splitlines()[0]


def row(spec: Spec) -> str:
    default = "unset" if spec.default is None else f"`{as_yaml(spec.default)}`"
    cells = (f"`{spec.name}`", default, spec.expected, spec.help)
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def page() -> str:
    lines = ["# Settings", "", f"<!-- {NOTICE} -->"]
    for title, group, about in GROUPS:
        lines += ["", f"## {title}", "", *textwrap.wrap(about, 120), ""]
        lines += ["| Name | Default | Accepts | Meaning |", "|---|---|---|---|"]
        lines += map(row, specs(group).values())
    return "\n".join(lines) + "\n"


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
            choices = f" ({', '.join(spec.choices)})" if spec.choices else ""
            lines += [f"    # {line}" for line in textwrap.wrap(spec.help + choices, 100)]
            lines += [f"    {spec.name}: {as_yaml(parameter_default(spec))}", ""]
    return "\n".join(lines)


def registration_config() -> str:
    return config({title: specs(group).values() for title, group, _ in GROUPS}, NOTICE)


def localization_config() -> str:
    known = robot_settings.LOCALIZATION.specs
    groups = {title: [known[name] for name in names] for title, names in robot_settings.GROUPS.items()}
    return config(
        groups, "Written by `make docs` from teaser_ros/mapping/robot_settings.py. None needs changing."
    )


FILES = {
    "docs/settings.md": page,
    "config/registration.yaml": registration_config,
    "config/localization.yaml": localization_config,
}

if __name__ == "__main__":
    for name, text in FILES.items():
        (ROOT / name).write_text(text(), encoding="utf-8")
        print(f"Wrote {name}")
