"""Imports point one way, ROS stays at the edge, and what is imported is declared."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tools.requirements import declared

ROOT = Path(__file__).resolve().parents[1]
# A part may import from its own layer and from those after it.
LAYERS = [
    {"__main__"},
    {"ros", "cli", "compat"},
    {"__init__"},
    {"mapping"},
    {"registration", "io"},
    {"scan_matching"},
    {"verdict"},
    {"solver", "certify", "clouds"},
    {"kernels", "simulation"},
    {"geometry"},
    {"settings", "result", "errors", "budget", "arrays", "deferred"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
EDGES = LAYERS[1]
FILES = sorted((ROOT / "teaser_ros").rglob("*.py"))


def part_of(path):
    return path.relative_to(ROOT / "teaser_ros").parts[0].removesuffix(".py")


def imports(path):
    """Full names, of those inside functions too."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def is_ros(name):
    top = name.partition(".")[0]
    return top.endswith(("_msgs", "_msgs_py", "_interfaces")) or top.startswith(
        ("rcl", "tf2", "ament", "launch")
    )


def test_every_part_has_a_layer():
    assert {part_of(path) for path in FILES} <= set(DEPTH)


def test_imports_point_one_way():
    upward = []
    for path in FILES:
        own = part_of(path)
        for name in imports(path):
            top, part, *_ = [*name.split("."), "__init__"]
            part = part if part in DEPTH else "__init__"
            if top == "teaser_ros" and part != own and (DEPTH[part] < DEPTH[own] or {own, part} <= EDGES):
                upward.append(f"{path.relative_to(ROOT)} imports {name}")
    assert upward == []


def test_only_the_ros_folder_imports_ros_and_package_xml_names_all_of_it():
    used = {(part_of(path), name.split(".")[0]) for path in FILES for name in imports(path) if is_ros(name)}
    assert {part for part, _ in used} == {"ros"}
    manifest = ElementTree.parse(ROOT / "package.xml").getroot()
    named = {item.text for item in manifest if item.tag in ("depend", "exec_depend")}
    assert {name.replace("tf2_ros", "tf2_ros_py") for _, name in used} - named == {"teaser_ros_interfaces"}


def test_every_extra_that_an_error_names_brings_the_missing_package():
    asked = {
        (node.args[0].value.split(".")[0], node.args[1].value)
        for path in FILES
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "require"
        if all(isinstance(argument, ast.Constant) for argument in node.args[:2])
    }
    extras = declared("EXTRAS")
    extras["all"] = sum(extras.values(), [])
    assert len(asked) >= 8
    asked = {(module.replace("PIL", "pillow"), extra) for module, extra in asked}
    assert [(module, extra) for module, extra in asked if module not in " ".join(extras[extra])] == []


@pytest.mark.parametrize("manifest", ["package.xml", "interfaces/package.xml"])
def test_the_copies_of_the_version_that_ros_needs_follow_the_package(manifest):
    import teaser_ros

    assert ElementTree.parse(ROOT / manifest).findtext("version") == teaser_ros.__version__


BLOCKED = "import sys; sys.modules.update(dict.fromkeys(['rclpy', 'sensor_msgs', 'std_msgs', 'tf2_ros']))\n"


@pytest.mark.parametrize(
    ("program", "status", "said"),
    [
        (
            "import runpy, teaser_ros.cli.main, teaser_ros.mapping.keyframes, teaser_ros.ros.certifying\n"
            "runpy.run_path('examples/demo.py', run_name='__main__')",
            0,
            "Certificate: certified",
        ),
        ("from teaser_ros.ros.main import main; sys.exit(main())", 2, "needs a sourced ROS 2 workspace"),
    ],
    ids=["the core registers", "the node says what it lacks"],
)
def test_with_ros_blocked(program, status, said):
    run = subprocess.run([sys.executable, "-c", BLOCKED + program], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == status and said in run.stdout + run.stderr, run.stderr
