"""A program written against release 0.1.0 keeps working, and what it stored still opens.

The files in stored/ are that release's own and are never written again.
"""

import json
import shutil

import numpy as np
import pytest
import yaml
from released import surface
from released.inputs import write_inputs
from released.surface import ROOT, STORED, broken_promises

import teaser_ros
from teaser_ros import simulation

MODULES = [
    "teaser_ros",
    "teaser_ros.io",
    "teaser_ros.simulation",
    "teaser_ros.geometry",
    "teaser_ros.compat.teaserpp_python",
]
BATCH = ["batch", "pairs.json", "--config", STORED / "tuned.yaml", "--json"]


def command_facts(teaser, write_bag, folder):
    """The JSON keys of every command. Attributes of results are the same names."""
    scans = write_inputs(folder)
    problem = simulation.planted_matches(np.random.default_rng(0), 60, 0.5)
    np.savetxt(folder / "matches.csv", np.hstack([problem.source, problem.target]), delimiter=",")
    write_bag(folder / "drive", [("/scan", 1 + step, scan) for step, scan in enumerate(scans)])
    runs = {
        "register": ["register", "1.npy", "0.npy", "--voxel-size", 0.5, "--json"],
        "matches": ["register", "--correspondences", "matches.csv", "--noise-bound", 0.06, "--json"],
        "info": ["info", "0.npy", "--json"],
        "info of a bag": ["info", "drive", "--json"],
        "topics": ["bag", "drive", "--json"],
        "bag": ["bag", "drive", "--source", "/scan", "--voxel-size", 0.5],
        "batch": BATCH,
    }
    facts = {}
    for name, words in runs.items():
        ran = teaser(*words)
        facts |= surface.key_facts(name, ran.records) | {f"{name} exits with": ran.status}
    lines = (folder / "pairs.results.jsonl").read_text().splitlines()
    return facts | surface.key_facts("results", [json.loads(line) for line in lines])


def test_names_arguments_defaults_and_fields_remain():
    assert broken_promises("python", surface.python_facts(MODULES)) == []


def test_flags_and_their_choices_remain():
    facts = {}
    for command in ("register", "bag", "batch", "info"):
        facts |= surface.flag_facts(command)
    assert broken_promises("flags", facts) == []


def test_json_keys_remain(teaser, write_bag, tmp_path):
    assert broken_promises("keys", command_facts(teaser, write_bag, tmp_path)) == []


def test_messages_and_services_neither_gain_nor_lose_a_field():
    assert broken_promises("definitions", surface.definition_facts()) == []


def test_parameters_keep_their_types_and_defaults():
    """Another test holds config/registration.yaml to the node's own list of parameters."""
    released, present = (
        yaml.safe_load((folder / "registration.yaml").read_text())["/**"]["ros__parameters"]
        for folder in (STORED, ROOT / "config")
    )
    assert {name: repr(present.get(name)) for name in released} == {
        name: repr(value) for name, value in released.items()
    }


def test_the_released_parameter_file_still_means_the_defaults(teaser, tmp_path):
    problem = simulation.planted_matches(np.random.default_rng(0), 60, 0.5)
    np.savetxt(tmp_path / "matches.csv", np.hstack([problem.source, problem.target]), delimiter=",")
    words = ["register", "--correspondences", "matches.csv", "--noise-bound", 0.06, "--json"]
    configured = teaser(*words, "--config", STORED / "registration.yaml")
    assert configured.status == 0
    assert configured.json["settings"] == teaser(*words).json["settings"]


@pytest.fixture
def results(tmp_path):
    write_inputs(tmp_path)
    return shutil.copyfile(STORED / "pairs.results.jsonl", tmp_path / "pairs.results.jsonl")


def test_released_results_resume_untouched(teaser, results):
    ran = teaser(*BATCH, "--g2o", "loops.g2o")
    assert ran.status == 0 and "resuming: 2 of 2 pairs are done" in ran.err
    assert results.read_bytes() == (STORED / results.name).read_bytes()
    assert results.with_name("loops.g2o").read_text().count("EDGE_SE3:QUAT") == 1


def test_results_resume_with_every_later_setting_at_its_default(teaser, results, tmp_path):
    """The present parameter file names every setting, also those that the release did not have."""
    config = yaml.safe_load((ROOT / "config" / "registration.yaml").read_text())
    tuned = yaml.safe_load((STORED / "tuned.yaml").read_text())["/robot/teaser"]["ros__parameters"]
    config["/**"]["ros__parameters"] |= tuned
    (tmp_path / "all.yaml").write_text(yaml.safe_dump(config))
    assert teaser("batch", "pairs.json", "--config", "all.yaml").status == 0
    assert results.read_bytes() == (STORED / results.name).read_bytes()


def test_released_results_are_not_mixed_with_those_of_other_settings(teaser, results):
    ran = teaser(*BATCH, "--strictness", 2)
    assert ran.status == 2 and "strictness" in ran.err
    assert results.read_bytes() == (STORED / results.name).read_bytes()


def test_a_prepared_cloud_keeps_its_public_attributes():
    cloud = teaser_ros.prepare_cloud(
        simulation.scan(simulation.street(0), np.eye(4), columns=200), voxel_size=1
    )
    assert cloud.voxel_size == 1 and cloud.points.shape[1] == 3 and cloud.nbytes > 0
