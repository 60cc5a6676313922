"""What both back ends share: the kinds of array that kernels take, and the constants that they apply.

Arrays are C-contiguous, and the digit in a name is the number of dimensions. Lengths are in voxels.
"""

from ..arrays import Array

# float64
Doubles = Array
Doubles2 = Array
Doubles3 = Array
# float32
Floats = Array
Floats2 = Array
Floats3 = Array
# int64
Ints = Array
Ints2 = Array
# int32
Indices = Array
# uint64, in which bit i % 64 of word i // 64 stands for item i
Bits = Array
Bits2 = Array
# bool
Flags = Array
Flags2 = Array

# What a fit may change beside a translation and a turn about z. They combine with |.
TILT, SCALE = 1, 2

SPARE_INDICES = 16  # that may follow the last neighbour list, so that whole vectors can be read from it
HASH_FACTOR = 0x9E3779B97F4A7C15  # 2**64 over the golden ratio
SKETCH_BITS = 18  # of a hash by which voxels are counted; good to 0.2% for 200,000 of them
VOTE_BITS = 16  # of a hash by which votes on a shift are counted
GRID_REACH = 2**20 - 1  # voxels to each side of a cloud's middle; three such indices fill one key
# A descriptor has 11 bins for each of three angles; the last angle is circular, so its two ends are one bin.
BINS = 32
FLAT_BINS = (5, 16, 27)  # where a plane puts everything

COUNTER_BITS = 8  # of a count of points that miss a map
REFITS = 10  # of a pose to its inliers
SURFACE_THICKNESS = 1.3  # points this far from a plane still count as its noise
ICP_DAMPING = 1e-4  # holds still what the geometry leaves free
PAIRED_COSINE = 0.7  # between the normals of two points that ICP pairs
# A point lies on the other cloud within this height, radius and cosine between the normals.
CONTACT_HEIGHT, CONTACT_RADIUS, CONTACT_COSINE = 0.6, 1.5, 0.75
# It is clear of that surface beyond this height, if it is over its neighbour to within this distance.
CLEAR_HEIGHT, OVER_RADIUS = 0.8, 1.0
DETAIL_THICKNESS, CONVEX_HEIGHT = 0.25, -0.1  # of `normals.Planes.shapes`, from which a point is either
# Two points lie on one plane within this cosine, and within this height plus this share of their distance.
PARALLEL_COSINE, PLANE_HEIGHT, PLANE_SLOPE = 0.95, 2.0, 0.05
PLANE_SAMPLES, SMALL_PLANE = 160, 0.05  # points of an overlap that are compared, and a share of them
SMOOTH_COSINE, CROSSING_COSINE = 0.95, 0.5  # between the normals of two points that touch
# What became of a point: nothing is near it, it lies on the other cloud, off it, or past its edge, or the
# other sensor should have seen it and did not.
APART, ON, OFF, PAST_EDGE, MISSING = range(5)
# A sensor should have seen a surface that faces it by this cosine, and is not this far behind what it saw.
FACING_COSINE, EXPECTED_DEPTH = 0.2, 5
# A point is in free space if a ray reached beyond this factor of its range, plus this margin.
RANGE_FACTOR, RANGE_MARGIN = 1.03, 2
OCCLUSION_DEPTH = 10  # a point further than this behind a surface could not have been seen
