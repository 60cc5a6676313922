"""Settings as flags. A flag outranks the configuration file, which outranks the default."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Iterable
from typing import Any

from ..errors import InputError
from ..mapping.parameters import REGISTRATION, NodeSettings, ParameterSet, for_clouds
from ..settings import Settings, Spec, parse_value, specs, updated
from .config import read_config


def add_settings(parser: argparse.ArgumentParser, own: ParameterSet = REGISTRATION) -> None:
    group = parser.add_argument_group("settings")
    group.add_argument(
        "--config", metavar="YAML", help="the node's parameter file, or a plain list of settings"
    )
    group.add_argument(
        "--node", metavar="NAME", help="whose parameters to take, if the file has several nodes"
    )
    add_flags(group, [spec for name, spec in specs(Settings).items() if name in own.specs])


def add_flags(group: Any, wanted: Iterable[Spec]) -> None:
    for spec in wanted:
        default = "unset" if spec.default is None else str(spec.default).lower() or "none"
        options: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        if spec.kind is not bool:
            shape = "{" + ",".join(spec.choices) + "}" if spec.choices else "N" if spec.kind is int else "X"
            shape = "TEXT" if spec.kind is str and not spec.choices else shape
            options = {"type": functools.partial(flag_value, spec), "metavar": shape}
        text = f"{spec.help} [{default}]".replace("%", "%%")
        group.add_argument(
            "--" + spec.name.replace("_", "-"), default=argparse.SUPPRESS, help=text, **options
        )


def flag_value(spec: Spec, text: str) -> Any:
    try:
        return spec.checked(parse_value(spec, text))
    except InputError as error:
        raise argparse.ArgumentTypeError(f"must be {spec.expected}, not {text!r}") from error


count = functools.partial(flag_value, Spec("count", int, 1, "", at_least=1))
positive = functools.partial(flag_value, Spec("positive", float, 1.0, "", above=0))
finite = functools.partial(flag_value, Spec("finite", float, 0.0, ""))


def chosen_settings(
    arguments: argparse.Namespace, *, clouds: bool = True, own: ParameterSet = REGISTRATION
) -> tuple[Settings, NodeSettings]:
    if arguments.node and not arguments.config:
        raise InputError("--node picks a part of the file that --config names")
    if clouds and getattr(arguments, "estimate_scale", False):
        raise InputError("--estimate-scale is for correspondences: descriptors need both clouds in one unit")
    settings, node = (
        read_config(arguments.config, arguments.node, own) if arguments.config else (Settings(), own.options)
    )
    settings = for_clouds(settings) if clouds else settings
    return updated(settings, _given(arguments, Settings)), updated(node, _given(arguments, type(node)))


def _given(arguments: argparse.Namespace, group: type) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name in specs(group)}
