"""The numbers of the engine's verdict. `make calibrate` fits them, and docs/measurements.md says on what."""

from typing import NamedTuple


class Rule(NamedTuple):
    """A patch on the map is worth 1. The first four are what a patch costs in each other state."""

    unmapped: float
    missed: float
    in_free_space: float
    through: float
    one_sided: float  # the weight of a patch that only one of two poses puts on mapped ground
    repeat_share: float  # of a pose's support, from which the scan's fit on itself counts as a repeat
    margin: float  # nats that are needed where there is only one pose to choose
    per_doubling: float  # and more for each doubling of the poses to choose from


RULES = {  # by "is 2D"
    False: Rule(0.2, 0.45, 4.0, 1.5, 0.25, 0.6, 2.0, 0.5),
    True: Rule(0.4, 0.6, 2.0, 1.5, 1.0, 0.6, 0.5, 0.2),
}
