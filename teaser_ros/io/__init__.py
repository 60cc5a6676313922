"""Files, bags and messages. Optional packages are imported only by the format that needs them."""

from .cloud_file import CloudFile, merge_clouds
from .clouds import read_cloud, read_cloud_file, read_scans, read_tiles
from .matches import read_correspondences
from .tiles import Tile, list_tiles
from .writing import write_cloud

__all__ = [
    "CloudFile",
    "Tile",
    "list_tiles",
    "merge_clouds",
    "read_cloud",
    "read_cloud_file",
    "read_correspondences",
    "read_scans",
    "read_tiles",
    "write_cloud",
]
