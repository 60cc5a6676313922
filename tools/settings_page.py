"""Write docs/settings.md and the parameter files in config/ from the settings' own definitions."""

import textwrap
from collections.abc import Iterable
from pathlib import Path

import yaml

from teaser_ros.mapping import robot_settings
from teaser_ros.mapping.parameters import REGISTRATION, NodeSettings, parameter_default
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
        "[The node's page](node.md) explains how these work together. All parameters but `keyframe_file` can "
        "be changed while the node runs.",
    ),
)


def as_yaml(value: object) -> str:
    return '""' if value == "" else yaml.safe_dump(value).splitlines()[0]


def row(spec: Spec) -> str:
    default = "unset" if spec.default is None else f"`{as_yaml(spec.default)}`"
    cells = (f"`{spec.name}`", default, spec.expected, spec.help)
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def section(title: str, about: str, listed: Iterable[Spec]) -> list[str]:
    lines = ["", f"## {title}", ""]
    for paragraph in about.splitlines():
        lines += [*textwrap.wrap(paragraph, 120, break_on_hyphens=False), ""]
    return [*lines, "| Name | Default | Accepts | Meaning |", "|---|---|---|---|", *map(row, listed)]


def localization_section() -> list[str]:
    """It has rows only for the parameters that are new, or that differ from the registration node's."""
    known, above = robot_settings.LOCALIZATION.specs, REGISTRATION.specs

    def same_as_in(group: type) -> str:
        return ", ".join(f"`{name}`" for name, spec in known.items() if spec == specs(group).get(name))

    about = (
        "[The localization node](localization.md) and the library's `Localizer` use these of the "
        f"registration settings: {same_as_in(Settings)}. Of the values of `motion`, only `planar` matters.\n"
        f"The node shares these parameters with the registration node: {same_as_in(NodeSettings)}. "
        "The following are its own, or have another meaning or default."
    )
    return section(
        "Localization node", about, [spec for spec in known.values() if spec != above.get(spec.name)]
    )


def page() -> str:
    lines = ["# Settings", "", f"<!-- {NOTICE} -->"]
    for title, group, about in GROUPS:
        lines += section(title, about, specs(group).values())
    return "\n".join([*lines, *localization_section()]) + "\n"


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
