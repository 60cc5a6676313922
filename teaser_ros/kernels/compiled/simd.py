"""Sixteen float32 lanes as one value, and bit counting, for use inside kernels.

LLVM maps the lanes onto whatever vector unit the machine has. Its auto-vectoriser cannot turn comparisons
into bit masks or keep running sums in registers, which is all that these loops do.

Numba's cache does not see changes here: delete this folder's __pycache__ after one.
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
_WORD = ir.IntType(64)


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


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(start, [values[1]]), _VECTOR.as_pointer())


def _shuffled(builder: Any, vector: Any, indices: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), LANES)(indices))


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The lanes at a flat offset into a contiguous float32 array. Nothing checks the bounds."""
    return _lanes(array, types.int64), lambda c, b, s, v: b.load(_address(c, b, s, v), align=4)


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, types.int64, _lanes), emit


@intrinsic
def splat(_: Any, number: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _shuffled(builder, builder.insert_element(_VECTOR(None), values[0], _WORD(0)), [0] * LANES)

    return _lanes(types.float32), emit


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
def bit(_: Any, item: Any) -> Any:
    """The word in which only the bit of `item` is set."""
    return types.uint64(types.int64), lambda c, b, s, v: b.shl(_WORD(1), b.and_(v[0], _WORD(63)))
