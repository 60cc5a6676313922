"""Reading speed against NumPy's own readers on the same file: python benchmarks/reading.py [--points N]."""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from teaser_ros.io import read_cloud, write_cloud

BINARY_TARGET, TEXT_TARGET = 3.0, 2.0
Case = tuple[str, Path, Callable[[], object], float]


def binary_cases(folder: Path, points: np.ndarray) -> Iterator[Case]:
    """The yardstick is numpy.fromfile and one contiguous conversion of x, y and z to float64."""
    layouts = {
        ".bin": ("<f4", 4),
        ".pcd": ("<f4", 3),
        ".ply": ("<f8", 3),
        ".npy": ("<f8", 3),
        ".las": ("<i4", 5),
    }
    for suffix, (dtype, columns) in layouts.items():
        path = folder / f"cloud{suffix}"
        write_cloud(path, points)
        header = path.stat().st_size - len(points) * columns * np.dtype(dtype).itemsize

        def yardstick(path=path, dtype=dtype, columns=columns, header=header):
            return np.fromfile(path, dtype, offset=header).reshape(-1, columns)[:, :3].astype(np.float64)

        yield suffix, path, yardstick, BINARY_TARGET
        path.unlink()


def text_cases(folder: Path, points: np.ndarray) -> Iterator[Case]:
    """The yardstick is numpy.loadtxt on the clean file, whichever way ours is saved."""
    clean = folder / "clean.xyz"
    np.savetxt(clean, points, "%.4f")
    text, count = clean.read_text(), len(points)
    properties = "".join(f"property float {axis}\n" for axis in "xyz")
    styles = {
        "clean.xyz": text,
        "header.csv": "x,y,z\n" + text.replace(" ", ","),
        "decimal_commas.csv": text.replace(" ", ";").replace(".", ","),
        "quoted.csv": '"' + text.replace(" ", '","').replace("\n", '"\n"')[:-1],
        "trailing_commas.csv": text.replace(" ", ",").replace("\n", ",\n"),
        "comments.xyz": text.replace("000\n", "000\n# a remark\n"),
        "ascii.pcd": f"FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS {count}\nDATA ascii\n{text}",
        "ascii.ply": f"ply\nformat ascii 1.0\nelement vertex {count}\n{properties}end_header\n{text}",
    }
    for name, content in styles.items():
        (folder / name).write_text(content)
        yield name, folder / name, lambda: np.loadtxt(clean), TEXT_TARGET


def best_times(calls: list[Callable[[], object]], repeats: int) -> list[float]:
    """In turns, so that a busy machine slows all alike."""
    times = np.empty((repeats, len(calls)))
    for repeat, place in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[place]()
        times[repeat, place] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=10_000_000, help="in binary files; text has a tenth")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    points = np.random.default_rng(0).uniform(-80, 80, (arguments.points, 3))
    print(f"{'file':<22}{'ours (s)':>10}{'NumPy (s)':>11}{'ratio':>8}{'target':>8}")
    missed = False
    with tempfile.TemporaryDirectory() as folder:
        for cases in (binary_cases(Path(folder), points), text_cases(Path(folder), points[::10])):
            for name, path, yardstick, target in cases:
                ours, theirs = best_times([lambda path=path: read_cloud(path), yardstick], arguments.repeats)
                missed |= ours > target * theirs
                print(
                    f"{name:<22}{ours:>10.3f}{theirs:>11.3f}{ours / theirs:>8.2f}{target:>8.1f}", flush=True
                )
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
