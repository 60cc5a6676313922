"""The paper's experiments on the Bunny. `make paper` runs the slow ones 40 times too, and at every level."""

import numpy as np
import pytest

from benchmarks.paper.experiments import median, right, run
from benchmarks.paper.ransac import ransac
from teaser_ros import read_cloud
from teaser_ros.geometry import pose_error
from teaser_ros.simulation import planted_matches


@pytest.fixture(scope="module")
def bunny(data):
    return read_cloud(data / "teaser" / "bun_zipper_res3.ply")


@pytest.mark.parametrize(
    ("name", "level", "runs", "needed"),
    [
        ("known_scale", 90, 40, 40),
        ("known_scale_extreme", 99, 10, 10),
        ("unknown_scale", 80, 40, 40),
        ("unknown_scale", 90, 40, 38),
        ("unknown_scale_extreme", 99, 4, 4),
        ("rotation", 95, 40, 38),
        ("rotation_same_length", 95, 10, 9),
        ("exact_recovery", 100, 40, 40),
        ("all_to_all", 10, 10, 10),
        ("all_to_all", 50, 1, 1),
        ("clique", 95, 10, 10),
        ("certification", 80, 5, 5),
        ("scale", 70, 40, 40),
        ("translation", 80, 40, 40),
    ],
)
def test_enough_runs_are_right(bunny, name, level, runs, needed):
    assert right(run(name, bunny, level, runs)) >= needed


@pytest.mark.parametrize("level", [30, 90])
def test_the_relaxation_is_tight_and_agrees_with_the_search(bunny, level):
    pytest.importorskip("scs")
    assert right(run("relaxation", bunny, level, 2)) == 2


def test_high_noise_is_as_accurate_as_in_the_paper(bunny):
    runs = run("high_noise", bunny, 300, 40)
    assert median(runs, "teaser_ros", "rotation error (°)") <= 3.4
    assert median(runs, "teaser_ros", "translation error") <= 0.098


@pytest.mark.parametrize("scale", [1.0, 3.0])
def test_the_baseline_is_a_fair_one(scale):
    rng = np.random.default_rng(0)
    source, target, bound, truth, _ = planted_matches(rng, 100, 0.7, scale=scale)
    degrees, distance = pose_error(ransac(rng, source, target, bound, 1000, scale != 1), truth)
    assert degrees < 2
    assert distance < 0.03


def test_the_command_draws_and_tabulates(data, tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    from benchmarks.paper.__main__ import main

    arguments = ["--only", "scale", "known_scale", "--runs", "2", "--out", str(tmp_path)]
    monkeypatch.setattr("sys.argv", ["paper", *arguments])
    assert main() == 0
    assert "| Known scale, 100 matches | 90% outliers |" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {
        "overview.png",
        "scale.png",
        "known_scale.png",
        "table.md",
    }
