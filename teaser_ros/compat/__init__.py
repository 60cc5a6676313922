"""Interfaces of other libraries, over our stages: `from teaser_ros.compat import teaserpp_python`."""
