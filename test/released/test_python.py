"""A program that follows the manual of release 0.2.0 keeps working."""

import dataclasses
import inspect
import pkgutil
import re

import numpy as np
import pytest
from released.inputs import POSES, scan
from released.surface import STORED

import teaser_ros

EXAMPLES = dict(
    re.findall(r"^#### (\S+)\n(.*?)(?=^####|\Z)", (STORED / "examples.txt").read_text("utf-8"), re.M | re.S)
)
NAMES = dict(line.split(":") for line in (STORED / "names.txt").read_text().splitlines() if line[:1] != "#")


def lacking(value, names):
    return [name for name in names.split() if not hasattr(value, name)]


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(EXAMPLES[page], page, "exec"), {})


@pytest.mark.parametrize("owner", NAMES)
def test_names_and_keywords_remain(owner):
    value = pkgutil.resolve_name(owner.removesuffix("()"))
    if owner.endswith("()"):
        present = inspect.signature(value).parameters
    else:
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        present = [*dir(value), *(field.name for field in fields)]
    assert [name for name in NAMES[owner].split() if name not in present] == []


def test_the_localizer_keeps_its_calls_and_fields():
    localizer = teaser_ros.Localizer(teaser_ros.geometry.apply(POSES[0], scan(POSES[0])), min_range=0.5)
    localizer.reset()
    localizer.reset(POSES[1], 0.01 * np.eye(6))
    points = scan(POSES[1], beams=16)
    fix = localizer.update(points, T_base_sensor=np.eye(4), times=np.zeros(len(points)), stamp_s=1.0)
    localizer.close()
    assert fix.state in ("searching", "tracking") and np.shape(fix.covariance) == (6, 6)
    assert lacking(fix, "accepted reason message T_map_sensor alternatives fit free_directions") == []


def test_a_built_map_keeps_its_calls_and_fields():
    scans = [*(scan(pose, beams=16) for pose in POSES[:2]), np.ones((3, 3))]
    with teaser_ros.Keyframes() as store:
        built = teaser_ros.build_map(scans, ordered=True, stamps_s=[1, 2, 3], runs=["a"] * 3, keyframes=store)
        assert store.runs() == ["a"]
    assert np.shape(built.poses) == (3, 4, 4) and list(built.groups) == [0, 0, 1] and len(built.fits) == 3
    assert list(built.skipped) == [2]
    assert (
        len(built.cloud(group=0).points) == len(built.points(group=0)) and built.grid(group=0).occupied.any()
    )
    assert lacking(built.edges[0], "source target T_target_source covariance accepted") == []
    assert built.edges[0].kind in ("tracked", "odometry", "loop", "pair", "overlap")


def test_the_store_keeps_its_calls_and_fields():
    with teaser_ros.Keyframes(min_range=0.5) as store:
        added = store.add(7, scan(POSES[0]), run="a", gravity=[0, 0, -1], viewpoint=[0, 0, 0], max_range=80)
        store.add(1, scan(POSES[1]), run="b")
        (loop,) = store.find_loops(
            1, run="b", among=["a"], min_travel_m=30, include_refused=True, strictness=1
        )
        chosen = store.register(1, 7, run="b", candidate_run="a")
        assert not added.replaced and loop.result.accepted and chosen.accepted
        assert lacking(loop, "candidate_id candidate_run T_candidate_query confirmed_by contradicted") == []
        assert list(store.remove([7, 8], run="a")) == [7]
        with pytest.raises(teaser_ros.mapping.refusals.KeyframeError) as error:
            store.get(7, run="a")
    assert isinstance(error.value, teaser_ros.InputError) and error.value.reason == "unknown_keyframe"
