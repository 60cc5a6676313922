"""The only ROS test that is collected without ROS, so that its absence shows."""


def test_every_reason_has_a_constant_in_the_messages(ros):
    from teaser_ros_interfaces.msg import Certificate, Registration

    from teaser_ros import CertificateStatus, Reason
    from teaser_ros.mapping import refusals

    of_the_node = [value for name, value in vars(refusals).items() if name.isupper()]
    assert "busy" in of_the_node
    # Only keyframe services give these. They are newer than the message, whose definition cannot change.
    of_the_node = set(of_the_node) - {"no_candidates", "store_error"}
    for reason in [*(reason.value for reason in Reason), *of_the_node]:
        assert getattr(Registration, reason.upper()) == reason
    for status in CertificateStatus:
        assert getattr(Certificate, status.name) == status.value
