"""The real node, with gates before the library's calls, so that tests decide how long a solve takes.

While the file `solve` or `certify` exists in the folder named by TEASER_GATES, that call waits, and says so
with the file `solve.waiting` or `certify.waiting`. If the gate holds "raise", the call fails instead, and if
it holds "deaf", it ignores being cancelled. The calls that pass are listed in `solve.log` and `certify.log`.
"""

import contextlib
import os
import sys
import time
from pathlib import Path

from teaser_ros import registration
from teaser_ros.ros.main import main


def gated(function, name):
    gate = Path(os.environ["TEASER_GATES"], name)

    def call(*arguments, budget, **keywords):
        with contextlib.suppress(FileNotFoundError):
            while (order := gate.read_text()) == "deaf" or not budget.cancelled:
                if order == "raise":
                    raise ZeroDivisionError("planted")
                gate.with_suffix(".waiting").touch()
                time.sleep(0.01)
        with open(gate.with_suffix(".log"), "a") as log:
            print(function.__name__, file=log)
        return function(*arguments, budget=budget, **keywords)

    return call


registration.register_clouds = gated(registration.register_clouds, "solve")
registration.register_correspondences = gated(registration.register_correspondences, "solve")
registration.certify_result = gated(registration.certify_result, "certify")
sys.exit(main())
