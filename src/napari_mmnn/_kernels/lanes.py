"""Lanes: a SIMD vector of fixed length, which a kernel holds in the processor's registers.

The compiler vectorises a plain loop by itself, but then keeps its sums in memory. Lanes have a
fixed length, which LLVM splits into the registers that the processor has. Arithmetic is that of
the element type: integers wrap, and floats are strict IEEE.

Nothing checks an array's bounds. `load` and `store` always touch a whole vector, so an array needs
slack after its last pixel. tests/kernels/test_overruns.py checks that every caller leaves enough.

Each function here is a numba intrinsic. It is called at compile time with the *types* of its
arguments, and returns a signature and a function that writes the LLVM instructions.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

NumbaType = Any  # numba's stubs do not describe the attributes of its types
Arguments = Sequence[ir.Value]
Generate = Callable[[BaseContext, ir.IRBuilder, Signature, Arguments], ir.Value | None]
Intrinsic = tuple[Signature, Generate]

_INT32 = ir.IntType(32)
intrinsic: Any = extending.intrinsic  # its stubs take the typing context for an argument


class Lanes(types.Type):
    """The numba type of `count` numbers of the type `element`."""

    def __init__(self, element: NumbaType, count: int) -> None:
        self.element = element
        self.count = count
        super().__init__(f"Lanes({element}, {count})")


@register_model(Lanes)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.element).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


@intrinsic(prefer_literal=True)
def load(_typing: object, array: NumbaType, start: NumbaType, count: NumbaType) -> Intrinsic:
    """``array.flat[start : start + count]`` of a contiguous array. `count` is a constant."""
    lanes = Lanes(array.dtype, count.literal_value)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Arguments
    ) -> ir.Value:
        address = _address(context, builder, array, arguments)
        vector_type = context.get_value_type(lanes)
        return builder.load(builder.bitcast(address, vector_type.as_pointer()), align=1)

    return lanes(array, types.intp, count), generate


@intrinsic
def item(_typing: object, array: NumbaType, start: NumbaType) -> Intrinsic:
    """``array.flat[start]``. Ordinary indexing would look for a negative index first."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Arguments
    ) -> ir.Value:
        return builder.load(_address(context, builder, array, arguments))

    return array.dtype(array, types.intp), generate


@intrinsic
def store(_typing: object, array: NumbaType, start: NumbaType, lanes: NumbaType) -> Intrinsic:
    """``array.flat[start : start + len(lanes)] = lanes``."""
    if lanes.element != array.dtype:
        raise TypeError(f"{lanes} cannot be stored in {array}")

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Arguments
    ) -> None:
        address = _address(context, builder, array, arguments)
        vector = arguments[2]
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)

    return types.none(array, types.intp, lanes), generate


@intrinsic
def prefetch(_typing: object, array: NumbaType, start: NumbaType) -> Intrinsic:
    """Asks for a cache line that will soon be read. It may lie outside the array."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Arguments
    ) -> None:
        address = builder.bitcast(_address(context, builder, array, arguments), cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        # The three flags say: for reading, keep it in every cache, and it is data.
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])

    return types.none(array, types.intp), generate


@intrinsic(prefer_literal=True)
def filled(_typing: object, value: NumbaType, count: NumbaType) -> Intrinsic:
    """`value` in each of `count` lanes. `count` is a constant."""
    lanes = Lanes(value, count.literal_value)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Arguments
    ) -> ir.Value:
        return _broadcast(context, builder, arguments[0], value, lanes)

    return lanes(value, count), generate


@intrinsic
def converted(_typing: object, lanes: NumbaType, to: NumbaType) -> Intrinsic:
    """Between floats and unsigned integers, or two widths of those. The values must fit."""
    result = Lanes(to.instance_type, lanes.count)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Arguments
    ) -> ir.Value:
        if isinstance(result.element, types.Float):
            convert = builder.uitofp
        elif isinstance(lanes.element, types.Float):
            convert = builder.fptoui
        elif result.element.bitwidth > lanes.element.bitwidth:
            convert = builder.zext
        else:
            convert = builder.trunc
        return convert(arguments[0], context.get_value_type(result))

    return result(lanes, to), generate


@intrinsic
def root(_typing: object, lanes: NumbaType) -> Intrinsic:
    """The square root of each lane."""

    def generate(
        _context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Arguments
    ) -> ir.Value:
        function_type = ir.FunctionType(arguments[0].type, [arguments[0].type])
        name = f"llvm.sqrt.v{lanes.count}f{lanes.element.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, function_type, name)
        return builder.call(function, arguments)

    return lanes(lanes), generate


@intrinsic
def if_less(
    _typing: object, a: NumbaType, b: NumbaType, then: NumbaType, otherwise: NumbaType
) -> Intrinsic:
    """``then if a < b else otherwise`` in each lane. All but `a` may be single numbers.

    So ``if_less(a, b, a, b)`` is the minimum, and ``if_less(a, b, b, a)`` the maximum.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Arguments
    ) -> ir.Value:
        left, right, *choices = _broadcast_all(context, builder, signature, arguments)
        are_floats = isinstance(a.element, types.Float)
        compare = builder.fcmp_ordered if are_floats else builder.icmp_unsigned
        return builder.select(compare("<", left, right), *choices)

    return a(a, b, then, otherwise), generate


def _address(
    context: BaseContext, builder: ir.IRBuilder, array_type: NumbaType, arguments: Arguments
) -> ir.Value:
    """A pointer to an element. The first two `arguments` are the array and a flat index."""
    if array_type.layout != "C":
        raise TypeError(f"{array_type} is not contiguous")
    array = context.make_array(array_type)(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _broadcast(
    context: BaseContext,
    builder: ir.IRBuilder,
    value: ir.Value,
    value_type: NumbaType,
    lanes: Lanes,
) -> ir.Value:
    """A single number is cast to the lanes' type and copied into each. Lanes stay as they are."""
    if value_type == lanes:
        return value
    empty = context.get_value_type(lanes)(ir.Undefined)
    element = context.cast(builder, value, value_type, lanes.element)
    in_first_lane = builder.insert_element(empty, element, _INT32(0))
    return builder.shuffle_vector(in_first_lane, empty, ir.VectorType(_INT32, lanes.count)(None))


def _broadcast_all(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Arguments
) -> list[ir.Value]:
    return [
        _broadcast(context, builder, value, value_type, signature.return_type)
        for value, value_type in zip(arguments, signature.args, strict=True)
    ]


def _define_operator(operation: Callable[..., object], on_integers: str, on_floats: str) -> None:
    """Between lanes of one type, or lanes and a number. The strings name LLVM's instructions."""

    @type_callable(operation)
    def result_type(_typing: NumbaType) -> Callable[[NumbaType, NumbaType], Lanes | None]:
        return lambda a, b: a if isinstance(a, Lanes) else b if isinstance(b, Lanes) else None

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Arguments
    ) -> ir.Value:
        are_floats = isinstance(signature.return_type.element, types.Float)
        instruction = getattr(builder, on_floats if are_floats else on_integers)
        return instruction(*_broadcast_all(context, builder, signature, arguments))

    for operands in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(operation, *operands)(generate)


_define_operator(operator.add, "add", "fadd")
_define_operator(operator.iadd, "add", "fadd")
_define_operator(operator.sub, "sub", "fsub")
_define_operator(operator.mul, "mul", "fmul")
_define_operator(operator.truediv, "udiv", "fdiv")
_define_operator(operator.rshift, "lshr", "")
