"""Explicit float32 vectors for kernels whose loops LLVM does not vectorise by itself.

These functions work only inside a kernel. `+`, `-` and `*` act on each lane. The code is portable: LLVM splits
a vector into whatever registers the processor has. A count of lanes must be a constant, and nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Lanes({count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_FLOAT, lanes.count))


def _operation(typer: Callable[..., Any]) -> Callable[..., Any]:
    """`typer` takes Numba's context and the argument types, and returns a signature and a code generator."""
    return cast(Callable[..., Any], intrinsic(prefer_literal=True)(typer))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, count: int) -> Any:
    element = builder.gep(context.make_array(array_type)(context, builder, array).data, [index])
    return builder.bitcast(element, ir.VectorType(context.get_data_type(array_type.dtype), count).as_pointer())


@_operation
def splat(typing: Any, value: Any, count: Any) -> Any:
    """`count` lanes that all hold `value`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.VectorType(_FLOAT, 1)(ir.Undefined), arguments[0], _INDEX(0))
        return _shuffle(builder, first, [0] * count.literal_value)

    return _Lanes(count.literal_value)(types.float32, count), generate


@_operation
def load(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """`count` values from a flat index of a C-ordered array of float32 or small integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        raw = builder.load(_address(context, builder, array, arguments[0], arguments[1], count.literal_value), align=1)
        if array.dtype == types.float32:
            return raw
        convert = builder.sitofp if array.dtype.signed else builder.uitofp
        return convert(raw, ir.VectorType(_FLOAT, count.literal_value))

    return _Lanes(count.literal_value)(array, types.intp, count), generate


@_operation
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write the lanes at a flat index of a C-ordered float32 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, arguments[0], arguments[1], lanes.count), align=1)

    return types.none(array, types.intp, lanes), generate


def _picking(order_for: Callable[[int], list[int]]) -> Callable[..., Any]:
    @_operation
    def pick(typing: Any, lanes: Any) -> Any:
        order = order_for(lanes.count)
        return _Lanes(len(order))(lanes), lambda context, builder, _, arguments: _shuffle(builder, arguments[0], order)

    return pick


evens = _picking(lambda count: list(range(0, count, 2)))  # abcd -> ac
odds = _picking(lambda count: list(range(1, count, 2)))  # abcd -> bd
low_half_doubled = _picking(lambda count: [lane // 2 for lane in range(count)])  # abcd -> aabb
high_half_doubled = _picking(lambda count: [(count + lane) // 2 for lane in range(count)])  # abcd -> ccdd


@_operation
def total(typing: Any, lanes: Any) -> Any:
    """The sum of a power-of-two number of lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        while half := vector.type.count // 2:
            low, high = (_shuffle(builder, vector, list(range(first, first + half))) for first in (0, half))
            vector = builder.fadd(low, high)
        return builder.extract_element(vector, _INDEX(0))

    return types.float32(lanes), generate


def _lane_wise(emit: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    @_operation
    def combine(typing: Any, left: Any, right: Any) -> Any:
        return left(left, left), lambda context, builder, _, arguments: emit(builder, *arguments)

    return combine


def _reaches(builder: Any, values: Any, limits: Any) -> Any:
    name, kind = f"llvm.fabs.v{values.type.count}f32", ir.FunctionType(values.type, [values.type])
    sizes = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [values])
    return builder.uitofp(builder.fcmp_ordered(">=", sizes, limits), values.type)


reaches = _lane_wise(_reaches)  # 1 where |left| >= right, else 0


def _define_operator(symbols: tuple[Any, Any], instruction: str) -> None:
    combine = _lane_wise(lambda builder, left, right: getattr(builder, instruction)(left, right, flags=["contract"]))

    def choose(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return combine(left, right)

        return apply if isinstance(left, _Lanes) and left == right else None

    for symbol in symbols:
        overload(symbol)(choose)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
