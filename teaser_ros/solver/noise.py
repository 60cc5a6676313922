"""From a sensor's noise to a noise bound."""

from __future__ import annotations

import math

from ..errors import InputError
from ..settings import Spec

_SIGMA = Spec("sigma", float, 1.0, "", above=0)
_PROBABILITY = Spec("probability", float, 0.5, "", above=0, at_most=1)


def noise_bound_from_sigma(sigma: float, probability: float = 1 - 1e-6) -> float:
    """The bound that holds with this probability, for Gaussian noise of deviation `sigma` on each axis."""
    from scipy.special import gammainccinv

    if _PROBABILITY.checked(probability) == 1:
        raise InputError("probability must be below 1: no finite bound holds all Gaussian noise")
    return _SIGMA.checked(sigma) * math.sqrt(2 * gammainccinv(1.5, 1 - probability))
