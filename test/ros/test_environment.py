"""The only ROS tests that are collected without ROS, so that its absence shows."""

import os
import subprocess
import sys
from pathlib import Path


def test_every_reason_has_a_constant_in_the_messages(ros):
    from teaser_ros_interfaces.msg import Certificate, PoseCertificate, Registration

    from teaser_ros import CertificateStatus, Reason
    from teaser_ros.mapping import refusals

    of_the_node = [value for name, value in vars(refusals).items() if name.isupper()]
    assert "busy" in of_the_node
    # Only keyframe services give these. They are newer than the message, whose definition cannot change.
    of_the_node = set(of_the_node) - {"no_candidates", "store_error", "id_in_use"}
    for reason in [*(reason.value for reason in Reason), *of_the_node]:
        assert getattr(Registration, reason.upper()) == reason
    for status in CertificateStatus:
        assert getattr(Certificate, status.name) == getattr(PoseCertificate, status.name) == status.value


def test_another_process_keeps_out_of_our_domain_even_if_it_would_choose_it_first(ros):
    ours = int(os.environ["ROS_DOMAIN_ID"])
    program = (
        f"import os, common; os.getpid = lambda: {ours - 20}; "
        "common.keep_private(); print(os.environ['ROS_DOMAIN_ID'])"
    )
    theirs = subprocess.check_output(
        [sys.executable, "-c", program], cwd=Path(__file__).parents[2] / "examples"
    )
    assert int(theirs) != ours
