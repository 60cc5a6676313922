"""Every setting as a flag, and from the node's own parameter file."""

import argparse
import dataclasses
from pathlib import Path

import pytest

from teaser_ros import InputError, Settings
from teaser_ros.cli import options
from teaser_ros.cli.config import read_config
from teaser_ros.mapping.parameters import NodeSettings
from teaser_ros.settings import specs


def chosen(*words):
    parser = argparse.ArgumentParser()
    options.add_settings(parser)
    return options.chosen_settings(parser.parse_args([str(word) for word in words]), clouds=False)[0]


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "params.yaml").write_text(text, encoding)
        return tmp_path / "params.yaml"

    return write


@pytest.mark.parametrize("spec", specs(Settings).values(), ids=specs(Settings))
def test_every_setting_is_a_flag_and_a_parameter(spec, config):
    name = spec.name.replace("_", "-")
    if spec.kind is bool:
        value, words = not spec.default, [f"--{'no-' * spec.default}{name}"]
    elif spec.name == "body_box":
        value = "-1.0 -1.0 -1.0 1.0 1.0 0.5"
        words = [f"--{name}={value}"]
    else:
        value = (
            spec.choices[-1]
            if spec.choices
            else spec.default + 1
            if spec.kind is int
            else (spec.default or 1) * 0.9
        )
        words = [f"--{name}", value]
    expected = dataclasses.replace(Settings(), **{spec.name: value})
    assert chosen(*words) == expected != Settings()
    assert chosen("--config", config(f"/**:\n  ros__parameters:\n    {spec.name}: {value}\n")) == expected


def test_the_shipped_file_gives_the_defaults():
    path = Path(__file__).resolve().parents[2] / "config" / "registration.yaml"
    assert read_config(path) == (Settings(), NodeSettings())


def test_flags_outrank_the_file(config):
    path = config("voxel_size: 0.5\nrefine: off\ntimeout_s: 3\n")
    assert chosen("--config", path, "--voxel-size", "auto", "--refine") == Settings(timeout_s=3.0)


@pytest.mark.parametrize(
    "text",
    [
        "voxel_size: 5e-1",
        "teaser:\n  ros__parameters: {voxel_size: 0.5, use_sim_time: true, publish_tf: false}",
        "robot:\n  front:\n    matcher:\n      ros__parameters:\n        voxel_size: 0.5",
        "/**:\n  ros__parameters: {voxel_size: 0.1}\n/robot/teaser:\n  ros__parameters: {voxel_size: 0.5}",
        "amcl:\n  ros__parameters: {alpha1: 0.2}\n/**/teaser:\n  ros__parameters: {voxel_size: 0.5}",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_layouts_of_parameter_files(config, text, encoding):
    assert chosen("--config", config(text, encoding)) == Settings(voxel_size=0.5)


def test_one_of_several_nodes_must_be_chosen(config):
    path = config(
        "/a/teaser:\n  ros__parameters: {voxel_size: 1}\n/b/teaser:\n  ros__parameters: {voxel_size: 2}"
    )
    assert chosen("--config", path, "--node", "b/teaser").voxel_size == 2
    with pytest.raises(InputError, match="--node: /a/teaser, /b/teaser"):
        chosen("--config", path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("voxel_sise: 0.3", "did you mean 'voxel_size'"),
        ("refine: true\nvoxel_size: 0,3", "line 2: voxel_size must be a finite number"),
        ("voxel_size: [1, 2]", "line 1: voxel_size must be"),
        ("voxel_size: 1\nvoxel_size: 2", "line 2 sets voxel_size a second time"),
        ("teaser:\n  ros__parameters:\n  voxel_size: 1", "line 3 sets voxel_size outside ros__parameters"),
        ("teaser:\n  ros_parameters:\n    voxel_size: 1", "no ros__parameters"),
        ("a:\n\tb: 1", "line 2 is not YAML"),
        ("- voxel_size", "name: value"),
        ("voxel_size: !!python/object/apply:os.getpid []", "voxel_size must be"),
    ],
)
def test_faults_name_their_cause(config, text, cause):
    with pytest.raises(InputError, match=f"params.yaml: .*{cause}"):
        read_config(config(text))


def test_the_nodes_estimate_scale_leaves_clouds_alone_as_it_does_in_the_node(teaser, drive, config):
    ran = teaser("register", *drive.pair, "--config", config("estimate_scale: true"), "--json")
    assert (ran.status, ran.json["scale"]) == (0, 1)


@pytest.mark.parametrize("words", [("register", "a.npy", "b.npy"), ("batch", "pairs.json"), ("bag", "a.bag")])
def test_asking_for_the_scale_of_clouds_is_refused_before_any_work(refused, words):
    assert "--estimate-scale is for correspondences" in refused(*words, "--estimate-scale")
