"""A run of numbers that a kernel holds in vector registers.

The compiler vectorises a plain loop by itself, but then keeps its sums in memory. These have a
fixed length, which LLVM splits into the registers that the processor has. Arithmetic is that of
the element type: integers wrap, and floats are strict IEEE. Nothing checks an array's bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

Typed = tuple[Any, Callable[..., Any]]
"""A signature, and what generates its code."""

_INT = ir.IntType(32)
intrinsic: Any = extending.intrinsic  # its stubs take the typing context for an argument


class Lanes(types.Type):
    def __init__(self, element: Any, count: int) -> None:
        self.element, self.count = element, count
        super().__init__(f"Lanes({element}, {count})")


@register_model(Lanes)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.element).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


@intrinsic(prefer_literal=True)
def load(_context: Any, array: Any, start: Any, count: Any) -> Typed:
    """`count` is a constant. `start` counts elements, as if the contiguous array were flat."""
    lanes = Lanes(array.dtype, count.literal_value)

    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        place = _address(context, builder, array, *given[:2])
        kind = context.get_value_type(lanes)
        return builder.load(builder.bitcast(place, kind.as_pointer()), align=1)

    return lanes(array, types.intp, count), generate


@intrinsic
def item(_context: Any, array: Any, start: Any) -> Typed:
    """One element, as `load` counts them. Indexing would look for a negative index first."""

    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, array, *given))

    return array.dtype(array, types.intp), generate


@intrinsic
def store(_context: Any, array: Any, start: Any, lanes: Any) -> Typed:
    if lanes.element != array.dtype:
        raise TypeError(f"{lanes} cannot be stored in {array}")

    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> None:
        place = _address(context, builder, array, *given[:2])
        builder.store(given[2], builder.bitcast(place, given[2].type.as_pointer()), align=1)

    return types.none(array, types.intp, lanes), generate


@intrinsic
def prefetch(_context: Any, array: Any, start: Any) -> Typed:
    """Asks for a cache line that will soon be read. It may lie outside the array."""

    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> None:
        place = builder.bitcast(_address(context, builder, array, *given), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INT, _INT, _INT])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [place, _INT(0), _INT(3), _INT(1)])  # to read, to keep, data

    return types.none(array, types.intp), generate


@intrinsic(prefer_literal=True)
def filled(_context: Any, value: Any, count: Any) -> Typed:
    lanes = Lanes(value, count.literal_value)

    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return _as_lanes(context, builder, given[0], value, lanes)

    return lanes(value, count), generate


@intrinsic
def converted(_context: Any, lanes: Any, to: Any) -> Typed:
    """Between floats and unsigned integers, or two widths of those. The values must fit."""
    result = Lanes(to.instance_type, lanes.count)

    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        if isinstance(result.element, types.Float):
            change = builder.uitofp
        elif isinstance(lanes.element, types.Float):
            change = builder.fptoui
        else:
            wider = result.element.bitwidth > lanes.element.bitwidth
            change = builder.zext if wider else builder.trunc
        return change(given[0], context.get_value_type(result))

    return result(lanes, to), generate


@intrinsic
def root(_context: Any, lanes: Any) -> Typed:
    def generate(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        kind = ir.FunctionType(given[0].type, [given[0].type])
        name = f"llvm.sqrt.v{lanes.count}f{lanes.element.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)

    return lanes(lanes), generate


@intrinsic
def if_less(_context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Typed:
    """``then if a < b else otherwise`` in each lane. All but `a` may be single numbers."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        x, y, *choices = _all_as_lanes(context, builder, signature, given)
        less = builder.fcmp_ordered if isinstance(a.element, types.Float) else builder.icmp_unsigned
        return builder.select(less("<", x, y), *choices)

    return a(a, b, then, otherwise), generate


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    if kind.layout != "C":
        raise TypeError(f"{kind} is not contiguous")
    return builder.gep(context.make_array(kind)(context, builder, array).data, [start])


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if kind == lanes:
        return value
    empty = context.get_value_type(lanes)(ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, lanes.element), _INT(0)
    )
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT, lanes.count)(None))


def _all_as_lanes(context: Any, builder: Any, signature: Any, given: Any) -> list[Any]:
    pairs = zip(given, signature.args, strict=True)
    return [_as_lanes(context, builder, *pair, signature.return_type) for pair in pairs]


def _define(operation: Any, on_integers: str, on_floats: str) -> None:
    """Between lanes of one type, or lanes and a number, which is brought to their type."""

    @type_callable(operation)
    def result_type(_context: Any) -> Callable[[Any, Any], Lanes | None]:
        return lambda a, b: a if isinstance(a, Lanes) else b if isinstance(b, Lanes) else None

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        name = on_floats if isinstance(signature.return_type.element, types.Float) else on_integers
        return getattr(builder, name)(*_all_as_lanes(context, builder, signature, given))

    for operands in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(operation, *operands)(generate)


_define(operator.add, "add", "fadd")
_define(operator.iadd, "add", "fadd")
_define(operator.sub, "sub", "fsub")
_define(operator.mul, "mul", "fmul")
_define(operator.truediv, "udiv", "fdiv")
_define(operator.rshift, "lshr", "")
