"""The kinds of array that kernels take, all C-contiguous. The digit is the number of dimensions."""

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

# What a fit may change beside a translation and a turn about z. They combine with |.
TILT, SCALE = 1, 2

GRID_REACH = 2**20 - 1  # voxels to each side of a cloud's middle; three such indices fill one key
# A descriptor has 11 bins for each of three angles; the last angle is circular, so its two ends are one bin.
BINS = 32
FLAT_BINS = (5, 16, 27)  # where a plane puts everything
