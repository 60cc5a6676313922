"""What `teaser map` tells a surveyor."""

import dataclasses
import json
import os
from pathlib import Path

import numpy as np
import pytest
from map_scenes import stations

from teaser_ros import Edge, build_map
from teaser_ros.cli import map as command
from teaser_ros.cli.maps.summary import Summary
from teaser_ros.cli.report.map_views import MapView

pytest.importorskip("gtsam")


def save(folder, scans):
    os.mkdir(folder)
    for number, scan in enumerate(scans):
        np.save(f"{folder}/{number}.npy", scan)


def test_a_forced_pair_is_listed_and_marked_and_a_forbidden_one_stays_apart(teaser, refused, monkeypatch):
    save("here", stations()[0][:2])
    save("<i>there", stations(5, 2)[0][:1])
    views, of = [], MapView.of
    monkeypatch.setattr(MapView, "of", lambda *given: views.append(of(*given)) or views[-1])
    words = ["map", "here", "<i>there", "--voxel-size", 0.4, "--output", "map.pcd"]
    ran = teaser(
        *words, "--force", "here/0.npy", "<i>there/0.npy", "--poses", "poses.json", "--report", "map.html"
    )
    assert "One map" in ran.out and "here/0.npy to <i>there/0.npy (forced" in ran.out
    near = json.loads(Path("poses.json").read_text())["scans"][0]
    assert 0.01 < near["residual"] < 0.08 and near["conflict"] < 0.05
    page = Path("map.html").read_text("utf-8").partition("<body>")[2]
    assert f"<td>{near['residual']:.2g}</td><td>{near['conflict']:.1%}</td>" in page
    assert "<td>here/0.npy</td><td>&lt;i&gt;there/0.npy</td><td>doubtful</td>" in page and "<i>th" not in page
    assert "doubtful" in [line.name for line in views[0].groups[0].lines]
    assert len(teaser(*words, "--forbid", "here/*", "*.npy", "--json").json["groups"]) == 3
    assert "several scans are named" in refused(*words, "--force", "0.npy", "1.npy")
    assert "no scan is named" in refused(*words, "--forbid", "1.npy", "")
    assert "the same scan" in refused(*words, "--forbid", "1.npy", "./here/1.npy")
    assert "only scans in no order" in refused(*words, "--ordered", "--forbid", "1.npy", "here/0.npy")


def test_a_map_in_many_parts_fits_one_screen_and_writes_few_files(teaser, monkeypatch):
    save("scans", [stations()[0][0][::40]] * 100)
    groups = np.concatenate([np.zeros(30, int), np.ones(10, int), 2 + np.arange(60) // 2])
    built = dataclasses.replace(
        build_map([stations()[0][0]], voxel_size=0.4),
        **{name: np.ones(100) for name in ("fits", "residuals")},
        poses=np.tile(np.eye(4), (100, 1, 1)),
        groups=groups,
        edges=tuple(Edge(k, 0, np.eye(4), np.eye(6), accepted=False) for k in range(1, 100)),
        conflicts=np.full(100, 0.5),
        stamps_ns=[None] * 100,
        run_of=np.zeros(100, int),
    )
    monkeypatch.setattr(
        command, "_map_unordered", lambda _, inputs, *rest: dataclasses.replace(built, runs=inputs.runs)
    )
    ran = teaser("map", "scans", "--output", "map.pcd")
    lines = ran.out.splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 120 and "56 scans in 28 groups" in ran.out
    assert sorted(os.listdir()) == ["map.group1.pcd", "map.pcd", "scans"] and "30 of the groups" in ran.err
    assert (
        len(teaser("map", "scans", "--output", "map.pcd", "--min-group", 2, "--json").json["written"]) == 32
    )


def test_steps_by_odometry_alone_are_listed_as_stretches():
    steps = [(3, 2), (4, 2), (5, 4), (8, 7)]
    built = dataclasses.replace(
        build_map([stations()[0][0]], voxel_size=0.4),
        edges=tuple(Edge(*ends, np.eye(4), np.eye(6), "odometry") for ends in steps),
        fits=np.array([0.9, 0.2, 0.9, 0.1, 0.1, 0.9, 0.9, 0.9, 0.9]),
        conflicts=np.full(9, 0.2),
        is_drive=True,
    )
    facts = dict(Summary.of(built, "abcdefghi", None).facts())
    assert facts["Unmeasured"] == "c to f, h to i" and facts["Doubtful"] == "b (only 20% fits)"
