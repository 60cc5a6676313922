"""A substitute for the one function of the real module that the node calls."""

import array

import numpy as np
from numpy.typing import ArrayLike
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header


def create_cloud_xyz32(header: Header, points: ArrayLike) -> PointCloud2:
    rows = np.asarray(points, "<f4").reshape(-1, 3)
    cloud = PointCloud2(header=header, height=1, width=len(rows), point_step=12, row_step=rows.nbytes)
    cloud.fields = [
        PointField(name=name, offset=4 * axis, datatype=PointField.FLOAT32, count=1)
        for axis, name in enumerate("xyz")
    ]
    cloud.data = array.array("B", rows.tobytes())
    return cloud
