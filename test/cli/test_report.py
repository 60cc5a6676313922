"""The report in a real browser, and the plot."""

import base64
import dataclasses
import io
import json
import os
import re
import shutil
import urllib.request

import numpy as np
import pytest

from teaser_ros import register_clouds, simulation
from teaser_ros.cli import register
from teaser_ros.cli.report import PairView, views
from teaser_ros.cli.report.views import PairScene
from teaser_ros.result import Alternative

NASTY = "<img src=x onerror=document.title='hit'>$\\frac$&amp;"
FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
)
FLAGS += " disable-sync window-size=1000,1000"


class Browser:
    """The few WebDriver calls that these tests need."""

    def __init__(self, port, profile):
        self.url = f"http://127.0.0.1:{port}/session"
        flags = [*FLAGS.split(), f"user-data-dir={profile}", *["no-sandbox"] * (os.geteuid() == 0)]
        wanted = {"goog:chromeOptions": {"args": [f"--{flag}" for flag in flags]}}
        wanted["goog:loggingPrefs"] = {"browser": "SEVERE"}
        self.url += "/" + self.call("", {"capabilities": {"alwaysMatch": wanted}})["sessionId"]

    def call(self, path, body=None, method=None):
        request = urllib.request.Request(self.url + path, body and json.dumps(body).encode(), method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=180) as reply:
            return json.load(reply)["value"]

    def evaluate(self, expression):
        return self.call("/execute/sync", {"script": f"return {expression}", "args": []})

    def find(self, selector):
        return self.call("/element", {"using": "css selector", "value": selector})

    def drag(self, selector, pixels):
        steps = [{"type": "pointerMove", "origin": self.find(selector), "x": 0, "y": 0}]
        steps.append({"type": "pointerDown", "button": 0})
        steps += [{"type": "pointerMove", "origin": "pointer", "x": pixels // 2, "y": 0}] * 2 * bool(pixels)
        steps.append({"type": "pointerUp", "button": 0})
        self.call("/actions", {"actions": [{"type": "pointer", "id": "mouse", "actions": steps}]})

    def colours(self, selector):
        (element,) = self.find(selector).values()
        return colours(io.BytesIO(base64.b64decode(self.call(f"/element/{element}/screenshot"))))


def colours(picture):
    """Where the source, the target and the matches are drawn."""
    red, green, blue = np.moveaxis(pytest.importorskip("matplotlib.image").imread(picture)[..., :3], 2, 0)
    return np.array(
        [red > blue + 0.3, (blue > red + 0.25) & (blue > green), green > np.maximum(red, blue) + 0.1]
    )


@pytest.fixture
def browser(start, unavailable, tmp_path):
    driver = start(shutil.which("chromedriver") or unavailable("chromedriver"), "--port=0")
    port = next(
        found[1] for line in driver.stdout if (found := re.search(r"successfully on port (\d+)", line))
    )
    browser = Browser(port, tmp_path / "profile")
    yield browser
    browser.call("", method="DELETE")


def assert_names_are_text(browser, count):
    assert browser.evaluate("document.body.innerText").count(NASTY) == count
    assert browser.evaluate("[document.querySelectorAll('img').length, document.title == 'hit']") == [
        0,
        False,
    ]
    assert browser.evaluate("performance.getEntriesByType('resource').length") == 0
    assert browser.call("/se/log", {"type": "browser"}) == []


def with_a_rival(*clouds, **options):
    result = register_clouds(*clouds, **options)
    rival = Alternative(simulation.pose(0, 0, 0, 90) @ result.T_target_source, 77, 0.4)
    return dataclasses.replace(result, alternatives=(rival,))


def test_reports_in_a_browser(teaser, browser, drive, write_bag, tmp_path, until, monkeypatch):
    monkeypatch.setattr(views, "_MOST_POINTS", 600)  # drawing is slow without a graphics card
    monkeypatch.setattr(register, "register_clouds", with_a_rival)
    shutil.copy(drive.pair[0], f"{NASTY}.npy")
    ran = teaser("register", f"{NASTY}.npy", *drive.pair[1:], "--json", "--report", "pair.html")
    browser.call("/url", {"url": (tmp_path / "pair.html").as_uri()})
    text = browser.evaluate("document.body.innerText")
    assert all(part in text for part in ["Accepted", ran.json["advice"], "Certified", *ran.json["timings"]])
    assert re.search(r"Rival 1\s+77\s+40%\s+90.0°", text)

    until(lambda: browser.colours("#before").sum(axis=(1, 2)).min() > 500)  # drawing goes on after loading
    until(lambda: browser.colours("#after")[:2].sum(axis=(1, 2)).min() > 500)
    before, after = browser.colours("#before"), browser.colours("#after")
    browser.drag("#before", 200)
    until(lambda: (browser.colours("#before") & ~before).sum() > 1000)
    browser.drag("#after .updatemenu-button:nth-of-type(2)", 0)
    until(lambda: (browser.colours("#after")[0] & ~after[0]).sum() > 500)
    assert_names_are_text(browser, 1)

    clouds = [(f"/{NASTY}", 1 + step, drive.scans[step]) for step in range(2)]
    bag = write_bag(tmp_path / "a.bag", clouds, frame=f"</script>{NASTY}")
    teaser("bag", bag, "--source", NASTY, *drive.pair[2:], "--report", "bag.html", "--plot", "bag.png")
    browser.call("/url", {"url": (tmp_path / "bag.html").as_uri()})
    until(lambda: browser.colours("#trajectory")[1].sum() > 300)
    assert_names_are_text(browser, 3)


def test_the_plot_shows_both_clouds_and_keeps_names_as_text(teaser, drive):
    shutil.copy(drive.pair[0], "$\\nonsense{$ 扫描.npy")
    ran = teaser("register", "$\\nonsense{$ 扫描.npy", *drive.pair[1:], "--plot", "a.png")
    assert (ran.status, ran.err) == (0, "")
    before, after = np.array_split(colours("a.png"), 2, axis=2)
    assert before.sum(axis=(1, 2)).min() > 500 and after[:2].sum(axis=(1, 2)).min() > 500


def test_map_coordinates_and_strays_are_made_drawable(drive):
    source, target = np.vstack([drive.scans[1], [[1e6, 0, 0]]]), drive.scans[0] + [500_000, 5_400_000, 0]
    scene = PairScene.of(PairView(source, target, register_clouds(source, target, voxel_size=0.4), []))
    assert (
        max(np.abs(points).max() for points in (scene.before, scene.target, scene.matches, scene.poses[0]))
        < 300
    )
    assert len(scene.remarks) == 2
