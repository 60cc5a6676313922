"""Files, bags and PointCloud2 bytes. Optional packages are imported only by the format that needs them."""

from .clouds import read_cloud, read_cloud_file
from .matches import read_correspondences
from .records import CloudFile
from .writing import write_cloud

__all__ = ["CloudFile", "read_cloud", "read_cloud_file", "read_correspondences", "write_cloud"]
