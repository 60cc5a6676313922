"""Sets of rows as bits, 64 to a word."""

from __future__ import annotations

import numpy as np

from .types import Bits, Flags, Ints


def words_for(count: int) -> int:
    return (count + 63) // 64


def pack(flags: Flags) -> Bits:
    """Along the last axis."""
    packed = np.zeros((*flags.shape[:-1], 8 * words_for(flags.shape[-1])), np.uint8)
    packed[..., : (flags.shape[-1] + 7) // 8] = np.packbits(flags, axis=-1, bitorder="little")
    return packed.view(np.uint64)


def unpack(bits: Bits, count: int) -> Flags:
    return np.unpackbits(bits.view(np.uint8), axis=-1, count=count, bitorder="little").view(bool)


def members(bits: Bits) -> Ints:
    return np.unpackbits(bits.view(np.uint8), bitorder="little").view(bool).nonzero()[0]


_ONES = np.array([byte.bit_count() for byte in range(256)], np.uint8)


def sizes(bits: Bits) -> Ints:
    """Along the last axis."""
    counts = np.bitwise_count(bits) if hasattr(np, "bitwise_count") else _ONES[bits.view(np.uint8)]
    return counts.sum(axis=-1, dtype=np.int64)
