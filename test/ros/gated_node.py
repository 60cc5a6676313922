"""The real node, with gates before the library's calls, so that tests decide how long a solve takes.

While the file `solve` or `certify` exists in the folder named by TEASER_GATES, that call waits, and says so
with the file `solve.waiting` or `certify.waiting`. If the gate holds "raise", the call fails instead, and if
it holds "deaf", it ignores being cancelled. The calls that pass are listed in `solve.log` and `certify.log`.
The first argument names the executable. The localization node has only the gate `certify`.
"""

import contextlib
import os
import sys
import time
from pathlib import Path

from teaser_ros import registration
from teaser_ros.mapping import doubt
from teaser_ros.ros import certifying
from teaser_ros.ros.main import localize, main


def gated(function, name):
    gate = Path(os.environ["TEASER_GATES"], name)

    def call(*arguments, **keywords):
        budget = keywords.get("budget", arguments and arguments[-1])
        with contextlib.suppress(FileNotFoundError):
            while (order := gate.read_text()) == "deaf" or not budget.cancelled:
                if order == "raise":
                    raise ZeroDivisionError("planted")
                gate.with_suffix(".waiting").touch()
                time.sleep(0.01)
        with open(gate.with_suffix(".log"), "a") as log:
            print(function.__name__, file=log)
        return function(*arguments, **keywords)

    return call


certifying.with_rotation_certificate = gated(certifying.with_rotation_certificate, "certify")
doubt.prove = gated(doubt.prove, "certify")
for function_name in ("register_clouds", "register_correspondences"):
    original = getattr(registration, function_name)
    stand_in = gated(original, "solve")
    # Importing the package has already bound these names in some of its modules.
    for module_name, module in list(sys.modules.items()):
        is_caller = module_name == "teaser_ros.registration" or module_name.startswith("teaser_ros.mapping")
        if is_caller and getattr(module, function_name, None) is original:
            setattr(module, function_name, stand_in)
sys.exit(localize() if sys.argv[1].endswith("localization_node") else main())
