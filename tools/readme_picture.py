"""Draws docs/images/street.png from two generated scans."""

from pathlib import Path

from matplotlib.figure import Figure

import teaser_ros
from teaser_ros.geometry import apply
from teaser_ros.simulation import pose, scan, street

source = scan(street(3), pose(0, 0, 1.8, 125), beams=64, reach=45)
target = scan(street(3), pose(9, 1, 1.8), beams=64, reach=45, seed=1)
result = teaser_ros.register_clouds(source, target, voxel_size=0.3)

figure = Figure(figsize=(10, 3.6), layout="tight")
titles = "Two scans of one street", f"Registered: {result.reason}, rotation {result.certificate.status}"
for axes, moved, title in zip(
    figure.subplots(1, 2), (source, apply(result.T_target_source, source)), titles, strict=True
):
    for points, colour in ((target, "#1f77b4"), (moved, "#ff7f0e")):
        above_ground = points[points[:, 2] > -1.6]
        axes.scatter(*above_ground[:, :2].T, s=1.2, c=colour, linewidths=0, alpha=0.6)
    axes.set(title=title, xlim=(-45, 40), ylim=(-28, 28), aspect="equal", xticks=[], yticks=[])
figure.savefig(Path(__file__).resolve().parents[1] / "docs" / "images" / "street.png", dpi=100)
