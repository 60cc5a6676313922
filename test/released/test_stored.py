"""What users stored with release 0.2.0 still opens. That release wrote the files in stored/."""

import contextlib
import shutil
import sqlite3

import numpy as np
import pytest
import yaml
from released import surface
from released.inputs import POSES, scan, write_pairs
from released.surface import ROOT, STORED, broken_promises

from teaser_ros import Keyframes, simulation
from teaser_ros.cli.config import read_config
from teaser_ros.geometry import inverse, pose_error
from teaser_ros.mapping.parameters import REGISTRATION
from teaser_ros.mapping.robot_settings import LOCALIZATION

BATCH = ["batch", "pairs.json", "--config", STORED / "tuned.yaml", "--json"]
STORED_SCAN = {"beams": 16, "columns": 300}


def parameters(path):
    return yaml.safe_load(path.read_text())["/**"]["ros__parameters"]


def test_messages_and_services_neither_gain_nor_lose_a_field():
    assert broken_promises("definitions", surface.definition_facts()) == []


@pytest.mark.parametrize(("node", "own"), [("registration", REGISTRATION), ("localization", LOCALIZATION)])
def test_a_parameter_file_is_read_whole_and_still_means_the_defaults(node, own, capsys):
    released, present = (folder / f"{node}.yaml" for folder in (STORED, ROOT / "config"))
    assert read_config(released, own=own) == read_config(present, own=own)
    assert "ignoring" not in capsys.readouterr().err
    for name, value in parameters(released).items():
        assert type(parameters(present)[name]) is type(value), name


@pytest.mark.parametrize("derived_is_stale", [False, True])
def test_a_keyframe_store_gives_back_its_keyframes_and_closes_loops(tmp_path, derived_is_stale):
    """The run "street" holds a scan at each of three poses, and the run "laser" one 2D scan."""
    place = simulation.pose(3, 1, 1.8, 170)
    path = shutil.copyfile(STORED / "site.db", tmp_path / "site.db")
    if derived_is_stale:
        with contextlib.closing(sqlite3.connect(path)) as database, database:
            database.execute("UPDATE derived SET version = 0, data = x'00'")
    with Keyframes(path) as store:
        assert {run: list(store.ids(run)) for run in store.runs()} == {
            "street": [0, 1, 2],
            "laser": [2**63 + 5],
        }
        for id, pose in enumerate(POSES[:3]):
            keyframe = store.get(id, run="street")
            assert np.abs(keyframe.points - scan(pose, **STORED_SCAN)).max() < 0.01
            assert np.allclose(keyframe.T_odom_sensor, pose, 0, 1e-12)
        flat = scan(POSES[0], beams=1, elevation_deg=(0, 0))
        assert np.abs(store.get(2**63 + 5, run="laser").points[:, :2] - flat[:, :2]).max() < 0.01
        store.add(0, scan(place, beams=16, columns=600))
        loop = store.find_loops(0)[0]
    degrees, metres = pose_error(loop.T_candidate_query, inverse(POSES[loop.candidate_id]) @ place)
    assert loop.candidate_run == "street" and degrees < 1 and metres < 0.3


@pytest.fixture
def results(tmp_path):
    write_pairs(tmp_path)
    return shutil.copyfile(STORED / "pairs.results.jsonl", tmp_path / "pairs.results.jsonl")


def test_a_batchs_results_resume_untouched(teaser, results):
    ran = teaser(*BATCH, "--g2o", "loops.g2o")
    assert ran.status == 0 and "resuming: 2 of 2 pairs are done" in ran.err
    assert results.read_bytes() == (STORED / results.name).read_bytes()
    assert results.with_name("loops.g2o").read_text().count("EDGE_SE3:QUAT") == 1


def test_they_resume_with_every_later_setting_at_its_default(teaser, results, tmp_path):
    """The present parameter file names every setting, also those that the release did not have."""
    tuned = yaml.safe_load((STORED / "tuned.yaml").read_text())["/robot/teaser"]["ros__parameters"]
    (tmp_path / "all.yaml").write_text(yaml.safe_dump(parameters(ROOT / "config/registration.yaml") | tuned))
    assert teaser("batch", "pairs.json", "--config", "all.yaml").status == 0
    assert results.read_bytes() == (STORED / results.name).read_bytes()


def test_they_are_not_mixed_with_results_of_other_settings(teaser, results):
    ran = teaser(*BATCH, "--strictness", 2)
    assert ran.status == 2 and "strictness" in ran.err
    assert results.read_bytes() == (STORED / results.name).read_bytes()
