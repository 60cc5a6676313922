"""From clouds to matches, and from a coarse pose to a fine one. Lengths here are in voxels."""
