"""Sixteen float32 lanes as one value, and bit counting, for use inside kernels.

LLVM maps the lanes onto whatever vector unit the machine has. Its auto-vectoriser cannot turn comparisons
into bit masks or keep running sums in registers, which is all that these loops do. Nothing here checks
the bounds of an array, and offsets count its elements as if it were flat.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Callable[[Any], Any] = (
    extending.intrinsic
)  # callers pass no typing context, as its own type claims

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_WORD, _INDEX, _BYTE = ir.IntType(64), ir.IntType(32), ir.IntType(8)
# For each byte, the positions of its set bits.
_SET_BITS = bytes(
    place for mask in range(256) for place in sorted(range(8), key=lambda place: not mask >> place & 1)
)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _arithmetic(symbol: Callable[..., Any], instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda left, right: _lanes if left == right == _lanes else None)
    lower_builtin(symbol, _Lanes, _Lanes)(
        lambda _, builder, __, values: getattr(builder, instruction)(*values, flags=("contract",))
    )


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, "i" + _name), _instruction)


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Any = _VECTOR) -> Any:
    """Of the element that the first two arguments name, as a pointer to `kind`."""
    start = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(start, [values[1]]), kind.as_pointer())


def _shuffled(builder: Any, vector: Any, indices: list[int], second: Any = None) -> Any:
    return builder.shuffle_vector(vector, second or vector, ir.VectorType(_INDEX, len(indices))(indices))


def _repeated(builder: Any, value: Any, count: int) -> Any:
    empty = ir.VectorType(value.type, count)(None)
    return _shuffled(builder, builder.insert_element(empty, value, _WORD(0)), [0] * count)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The lanes at a flat offset into a contiguous float32 array."""
    return _lanes(array, types.int64), lambda c, b, s, v: b.load(_address(c, b, s, v), align=4)


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, types.int64, _lanes), emit


@intrinsic
def splat(_: Any, number: Any) -> Any:
    return _lanes(types.float32), lambda c, b, s, v: _repeated(b, v[0], LANES)


@intrinsic
def lane_numbers(_: Any) -> Any:
    return _lanes(), lambda c, b, s, v: _VECTOR([float(lane) for lane in range(LANES)])


@intrinsic
def gather(_: Any, indices: Any, offset: Any, records: Any) -> Any:
    """The x, y and z of the rows of an (N, 4) float32 array that sixteen int32 `indices` name.

    Loading whole rows and transposing them is several times as quick as the processor's own gather.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        listed = _address(context, builder, signature, values, _INDEX)
        start = context.make_array(records)(context, builder, values[2]).data
        start = builder.bitcast(start, ir.VectorType(ir.FloatType(), 4).as_pointer())
        parts = [builder.zext(builder.load(builder.gep(listed, [_WORD(k)])), _WORD) for k in range(LANES)]
        parts = [builder.load(builder.gep(start, [row]), align=4) for row in parts]
        for width in (8, 16):  # join rows k, k + 4, k + 8 and k + 12
            pairs = [(k, k + 4) for k in range(len(parts)) if not k & 4]
            parts = [_shuffled(builder, parts[i], list(range(width)), parts[j]) for i, j in pairs]

        def mixed(two: list[Any], *picks: int) -> Any:
            return _shuffled(
                builder, two[0], [k + pick for k in range(0, LANES, 4) for pick in picks], two[1]
            )

        xy, zw = ([mixed(parts[k : k + 2], j, j + 16, j + 1, j + 17) for k in (0, 2)] for j in (0, 2))
        axes = mixed(xy, 0, 1, 16, 17), mixed(xy, 2, 3, 18, 19), mixed(zw, 0, 1, 16, 17)
        return context.make_tuple(builder, signature.return_type, axes)

    return types.UniTuple(_lanes, 3)(indices, types.int64, records), emit


@intrinsic
def append(_: Any, indices: Any, size: Any, first: Any, mask: Any) -> Any:
    """Add `first` + i to an int32 list for each of the sixteen bits i set in `mask`, and give the new size.

    It has no branch to mispredict, but may write over sixteen entries however few it adds.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = context.insert_unique_const(builder.module, "set_bits", cgutils.make_bytearray(_SET_BITS))
        table = builder.bitcast(table, ir.VectorType(_BYTE, 8).as_pointer())
        array, size, first, mask = values
        for half in (0, 8):
            byte = builder.and_(builder.lshr(mask, _WORD(half)), _WORD(255))
            places = builder.zext(builder.load(builder.gep(table, [byte]), align=1), ir.VectorType(_INDEX, 8))
            base = _repeated(builder, builder.trunc(builder.add(first, _WORD(half)), _INDEX), 8)
            end = _address(context, builder, signature, (array, size), places.type)
            builder.store(builder.add(places, base), end, align=4)
            size = builder.add(size, builder.ctpop(byte))
        return size

    return types.int64(indices, types.int64, types.int64, types.uint64), emit


@intrinsic
def store_bytes(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Store the whole parts of lanes from 0 to 127 in a uint8 array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        whole = builder.fptosi(values[2], ir.VectorType(_INDEX, LANES))
        small = builder.trunc(whole, ir.VectorType(_BYTE, LANES))
        builder.store(small, _address(context, builder, signature, values, small.type), align=1)

    return types.void(array, types.int64, _lanes), emit


@intrinsic
def equal_bytes(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Bit i is set where byte i of the 64 at `offset` equals `value`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = builder.load(_address(context, builder, signature, values, ir.VectorType(_BYTE, 64)), align=1)
        wanted = _repeated(builder, builder.trunc(values[2], _BYTE), 64)
        return builder.bitcast(builder.icmp_unsigned("==", found, wanted), _WORD)

    return types.uint64(array, types.int64, types.int64), emit


@intrinsic
def below(_: Any, left: Any, right: Any) -> Any:
    """Bit i is set where left[i] < right[i]; never where either is NaN."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered("<", *values), ir.IntType(LANES)), _WORD)

    return types.uint64(_lanes, _lanes), emit


@intrinsic
def where_below(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    signature = _lanes(_lanes, _lanes, _lanes, _lanes)
    return signature, lambda c, b, s, v: b.select(b.fcmp_ordered("<", v[0], v[1]), v[2], v[3])


@intrinsic
def absolute(_: Any, lanes: Any) -> Any:
    return _lanes(_lanes), lambda c, b, s, v: _call(b, f"llvm.fabs.v{LANES}f32", *v)


@intrinsic
def root(_: Any, lanes: Any) -> Any:
    return _lanes(_lanes), lambda c, b, s, v: _call(b, f"llvm.sqrt.v{LANES}f32", *v)


def _folded(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for half in (8, 4, 2, 1):
        vector = combine(vector, _shuffled(builder, vector, [lane ^ half for lane in range(LANES)]))
    return builder.extract_element(vector, _WORD(0))


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    return types.float32(_lanes), lambda c, b, s, v: _folded(b, v[0], b.fadd)


@intrinsic
def least(_: Any, lanes: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _folded(builder, values[0], lambda x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y))

    return types.float32(_lanes), emit


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda c, b, s, v: b.ctpop(v[0])


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The index of the lowest set bit of a word that is not zero."""
    return types.int64(types.uint64), lambda c, b, s, v: b.cttz(v[0], ir.IntType(1)(1))


@intrinsic
def without_lowest(_: Any, word: Any) -> Any:
    return types.uint64(types.uint64), lambda c, b, s, v: b.and_(v[0], b.sub(v[0], _WORD(1)))


@intrinsic
def first_bits(_: Any, count: Any) -> Any:
    """The word in which the lowest `count` bits are set, for a count below 64."""
    return types.uint64(types.int64), lambda c, b, s, v: b.sub(b.shl(_WORD(1), v[0]), _WORD(1))


@intrinsic
def bit(_: Any, item: Any) -> Any:
    """The word in which only the bit of `item` is set."""
    return types.uint64(types.int64), lambda c, b, s, v: b.shl(_WORD(1), b.and_(v[0], _WORD(63)))
