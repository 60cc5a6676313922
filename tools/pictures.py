"""Draws the manual's pictures from generated scenes."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import teaser_ros
from teaser_ros.geometry import apply, inverse
from teaser_ros.simulation import pose, room, scan, street

BLUE, ORANGE, GREEN, GREY = "#1f77b4", "#ff7f0e", "#2ca02c", "#888888"


def save(figure, name):
    for axes in figure.axes:
        axes.set(aspect="equal", xticks=[], yticks=[])
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(
        Path(__file__).resolve().parents[1] / "docs" / "images" / name, dpi=90, bbox_inches="tight"
    )


def draw_cloud(axes, points, colour=GREY):
    axes.scatter(*points[:, :2].T, s=1.2, c=colour, linewidths=0, alpha=0.6)


def pair():
    source = scan(street(3), pose(0, 0, 1.8, 125), beams=64, reach=45)
    target = scan(street(3), pose(9, 1, 1.8), beams=64, reach=45, seed=1)
    result, figure = teaser_ros.register_clouds(source, target, voxel_size=0.3), Figure(figsize=(10, 3.6))
    shown = {
        "Two scans of one street": source,
        f"Registered: {result.reason}": apply(result.T_target_source, source),
    }
    for axes, (title, moved) in zip(figure.subplots(1, 2), shown.items(), strict=True):
        draw_cloud(axes, target[target[:, 2] > -1.6], BLUE)
        draw_cloud(axes, moved[moved[:, 2] > -1.6], ORANGE)
        axes.set(title=title, xlim=(-45, 40), ylim=(-28, 28))
    save(figure, "street.png")


def hall():
    """A scene, a lap and a quarter round its middle, the scans, and odometry that veers."""
    rng, scene = np.random.default_rng(1), room(44, 26, 4)
    scene.add_box(0, 0, 0, [18, 6, 4])
    for x, y in rng.uniform([-21, -12], [21, 12], (110, 2)):
        if abs(np.hypot(x / 15, y / 8) - 1) > 0.25:
            scene.add_box(x, y, 0, rng.uniform(0.5, [1.8, 1.8, 2.5]).tolist(), rng.uniform(0, 90))
    turns = np.radians(np.arange(0, 450, 6))
    headings = np.degrees(np.arctan2(8 * np.cos(turns), -15 * np.sin(turns)))
    places = np.array(
        [pose(15 * np.cos(a), 8 * np.sin(a), 0.7, b) for a, b in zip(turns, headings, strict=True)]
    )
    odometry = [places[0]]
    for before, after in zip(places, places[1:], strict=False):
        odometry.append(odometry[-1] @ inverse(before) @ after @ pose(0.02, 0, 0, 0.3))
    return (
        places,
        [scan(scene, each, beams=16, columns=500, elevation_deg=(-15, 15)) for each in places],
        np.array(odometry),
    )


def jobs():
    places, scans, odometry = hall()
    built = teaser_ros.build_map(scans, odometry=odometry)
    site, loops = built.points(), [[edge.source, edge.target] for edge in built.edges if edge.kind == "loop"]
    walls = site[(site[:, 2] > 0.3) & (site[:, 2] < 1.5)]
    for name, path, label in (("map.png", built.poses, "path"), ("loops.png", odometry, "odometry")):
        axes = (figure := Figure(figsize=(7, 4))).subplots()
        draw_cloud(axes, walls[: len(walls) * (name == "map.png")])
        axes.plot(*path[:, :2, 3].T, c=BLUE, label=label)
        for at, ends in enumerate(loops):
            axes.plot(*path[ends, :2, 3].T, ".-", c=GREEN, label=None if at else "loops")
        save(figure, name)

    localizer, rows = teaser_ros.Localizer(site), [*range(5, 22), *range(36, 55)]
    unaware = [odometry[k] if k < 22 else odometry[22] @ inverse(odometry[36]) @ odometry[k] for k in rows]
    fixes = [localizer.update(scans[k], each) for k, each in zip(rows, unaware, strict=True)]
    axes = (figure := Figure(figsize=(7, 4))).subplots()
    draw_cloud(axes, walls)
    axes.plot(
        *np.array([fix.T_map_sensor[:2, 3] for fix in fixes if fix.accepted]).T,
        ".",
        c=BLUE,
        label="accepted fixes",
    )
    axes.plot(*places[[21, 36], :2, 3].T, "--", c=ORANGE, label="carried")
    save(figure, "localization.png")


if __name__ == "__main__":
    pair()
    jobs()
