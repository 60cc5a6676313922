import re
import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]


def run(name, *arguments):
    command = [sys.executable, ROOT / "examples" / name, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_demo_hears_the_right_pose_on_tf(ros):
    said = run("demo.py")
    x, y, yaw = map(float, re.search(r"x (\S+) m, y (\S+) m, .* yaw (\S+)°", said).groups())
    assert abs(x - 4) < 0.1 and abs(y - 1.5) < 0.1 and abs(yaw - 140) < 0.5
    assert "Heard on /tf: map -> teaser_source" in said and "Certificate: certified" in said


def test_the_robot_demo_is_never_wrong_and_ends_certified(ros):
    said = run("robot_demo.py")
    assert "tracking from" in said and "The last fix is certified" in said
    assert int(re.search(r"Accepted (\d+) of 24", said).group(1)) > 18
    assert float(re.search(r"off by (\S+) m", said).group(1)) < 0.15


def test_the_asynchronous_client_gets_every_answer_even_from_a_busy_node(teaser):
    teaser.set(max_waiting_calls=1)
    command = [
        sys.executable,
        ROOT / "examples/async_client.py",
        "--ros-args",
        "-r",
        f"__ns:=/{teaser.namespace}",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as client:
        try:
            with teaser.gate("solve"):
                teaser.until(lambda: teaser.count("busy_calls"))
            said = client.communicate(timeout=300)[0]
        finally:
            client.kill()
    places = {
        label: (float(x), float(y))
        for label, x, y in re.findall(r"(.*): accepted at x (\S+) m, y (\S+) m", said)
    }
    assert {label: (round(x), round(y)) for label, (x, y) in places.items()} == {
        "further on": (5, 0),
        "turned round": (2, 1),
    }
    assert "another street: refused" in said and client.returncode == 0


def test_slam_cuts_its_error_fivefold_and_finds_no_false_loop(ros, tmp_path):
    said = run("gtsam_slam.py", "--plot", tmp_path / "path.png")
    before, after = map(float, re.findall(r"(\S+) m RMS", said))
    loops = [
        (int(query), int(candidate)) for query, candidate in re.findall(r"Loop from (\d+) to (\d+)", said)
    ]
    assert before >= 5 * after and before > 1
    assert len(loops) >= 6 and all(abs(query - candidate - 32) <= 1 for query, candidate in loops)  # a lap
    assert (tmp_path / "path.png").read_bytes().startswith(b"\x89PNG")


def test_rviz_shows_topics_that_the_node_has_with_their_types(teaser):
    config = yaml.safe_load((ROOT / "config/registration.rviz").read_text())
    shown = [display for display in config["Visualization Manager"]["Displays"] if "Topic" in display]
    assert len(shown) >= 4
    for display in shown:
        (kind,) = teaser.types_of(display["Topic"]["Value"])
        assert kind.split("/")[-1].startswith(display["Class"].split("/")[-1])
