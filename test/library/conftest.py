import pytest

from teaser_ros.geometry import inverse
from teaser_ros.simulation import pose, scan, street


@pytest.fixture(scope="session")
def street_pair():
    """Two scans of one street, 6 m and 140° apart, and the true transform."""
    places = pose(0, 0, 1.8), pose(6, 1, 1.8, 140)
    scans = [scan(street(), place, columns=600, reach=40, seed=seed) for seed, place in enumerate(places)]
    return *scans, inverse(places[1]) @ places[0]
