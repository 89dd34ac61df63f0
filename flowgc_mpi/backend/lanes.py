"""A Numba type that holds LANES complex numbers in vector registers.

Loops over tiny matrices defeat LLVM's vectoriser, so the vectors are explicit. LLVM maps them to whatever width the
processor has. In memory a value is LANES real parts followed by LANES imaginary parts. A *packed* value instead
keeps the order of a complex array, with real and imaginary parts in turn.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic, models, register_model

_FEATURES = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 8 if "+avx512f" in _FEATURES else 4  # more would not fit the registers; each lane rounds alike either way

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FUSE = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="ComplexLanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _PAIR)


def _parts(builder: Any, value: Any) -> tuple[Any, Any]:
    return builder.extract_value(value, 0), builder.extract_value(value, 1)


def _pair(builder: Any, real: Any, imag: Any) -> Any:
    return builder.insert_value(builder.insert_value(ir.Constant(_PAIR, ir.Undefined), real, 0), imag, 1)


def _start(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of the first argument, which is an array or a pointer."""
    if isinstance(signature.args[0], types.Array):
        return context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return arguments[0]


def _pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    data = _start(context, builder, signature, arguments)
    unit = data if isinstance(signature.args[0], types.CPointer) else builder.bitcast(data, _PAIR.as_pointer())
    first = builder.bitcast(builder.gep(unit, [arguments[1]]), _VECTOR.as_pointer())
    return [first, builder.gep(first, [ir.IntType(32)(1)])]


@intrinsic
def load(_: Any, memory: Any, index: Any) -> Any:
    """memory[index], where memory has shape (n, 2, LANES); or the packed value at pointer[index]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _pair(builder, *(builder.load(at, align=8) for at in _pointers(context, builder, signature, arguments)))

    return _LANES(memory, types.intp), generate


@intrinsic
def store(_: Any, memory: Any, index: Any, value: Any) -> Any:
    """memory[index] = value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _pointers(context, builder, signature, arguments)
        for part, at in zip(_parts(builder, arguments[2]), pointers, strict=True):
            builder.store(part, at, align=8)
        return context.get_dummy_value()

    return types.void(memory, types.intp, _LANES), generate


def _integers(values: Any) -> Any:
    values = list(values)
    return ir.Constant(ir.VectorType(ir.IntType(32), len(values)), values)


def _broadcast(builder: Any, value: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    return builder.shuffle_vector(
        builder.insert_element(empty, value, ir.IntType(32)(0)), empty, _integers([0] * count)
    )


def _masked(context: Any, builder: Any, signature: Any, arguments: Any, stored: Any = None) -> Any:
    """Load or store the first `count` of LANES consecutive complex numbers. The others are not touched."""
    wide = ir.VectorType(ir.DoubleType(), 2 * LANES)
    at = builder.bitcast(builder.gep(_start(context, builder, signature, arguments), [arguments[1]]), wide.as_pointer())
    count = _broadcast(builder, builder.trunc(arguments[2], ir.IntType(32)), 2 * LANES)
    common = [at, ir.IntType(32)(8), builder.icmp_signed("<", _integers(i // 2 for i in range(2 * LANES)), count)]
    name, result = ("load", wide) if stored is None else ("store", ir.VoidType())
    operands = [*common, ir.Constant(wide, None)] if stored is None else [stored, *common]
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    masked = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.{name}.v{2 * LANES}f64.p0")
    if stored is None:
        return builder.call(masked, operands)
    # A masked store is very slow on some processors, so a whole run does without.
    with builder.if_else(builder.icmp_signed(">=", arguments[2], arguments[2].type(LANES)), likely=True) as (
        whole,
        part,
    ):
        with whole:
            builder.store(stored, at, align=8)
        with part:
            builder.call(masked, operands)
    return None


@intrinsic
def load_run(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Up to `count` numbers of a complex array or pointer, from `index` places after its first, and then zeros."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = _masked(context, builder, signature, arguments)
        return _pair(
            builder, *(builder.shuffle_vector(both, both, _integers(range(part, 2 * LANES, 2))) for part in (0, 1))
        )

    return _LANES(array, types.intp, types.intp), generate


@intrinsic
def store_run(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """The reverse of `load_run`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = _integers(i // 2 + i % 2 * LANES for i in range(2 * LANES))
        _masked(context, builder, signature, arguments, builder.shuffle_vector(*_parts(builder, arguments[3]), order))
        return context.get_dummy_value()

    return types.void(array, types.intp, types.intp, _LANES), generate


@intrinsic
def scale(_: Any, factor: Any, x: Any) -> Any:
    """A real number times x."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = _broadcast(builder, arguments[0], LANES)
        return _pair(builder, *(builder.fmul(factors, part) for part in _parts(builder, arguments[1])))

    return _LANES(types.float64, _LANES), generate


@intrinsic
def splat(_: Any, real: Any, imag: Any) -> Any:
    """A vector with one number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _pair(builder, *(_broadcast(builder, part, LANES) for part in arguments))

    return _LANES(types.float64, types.float64), generate


def _generator(formula: Callable[..., tuple[Any, Any]]) -> Callable[..., Any]:
    """Code for a formula in the real and imaginary parts of its arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _pair(builder, *formula(builder, *(part for value in arguments for part in _parts(builder, value))))

    return generate


def _plus(builder: Any, total: Any, x: Any, y: Any) -> Any:
    return builder.fadd(total, builder.fmul(x, y, flags=_FUSE), flags=_FUSE)


def _minus(builder: Any, total: Any, x: Any, y: Any) -> Any:
    return builder.fsub(total, builder.fmul(x, y, flags=_FUSE), flags=_FUSE)


@intrinsic
def conjugate(_: Any, x: Any) -> Any:
    return _LANES(_LANES), _generator(lambda b, xr, xi: (xr, b.fneg(xi)))


@intrinsic
def real_part(_: Any, x: Any) -> Any:
    return _LANES(_LANES), _generator(lambda b, xr, xi: (xr, ir.Constant(_VECTOR, None)))


@intrinsic
def times_i(_: Any, x: Any) -> Any:
    return _LANES(_LANES), _generator(lambda b, xr, xi: (b.fneg(xi), xr))


@intrinsic
def add(_: Any, x: Any, y: Any) -> Any:
    return _LANES(_LANES, _LANES), _generator(lambda b, xr, xi, yr, yi: (b.fadd(xr, yr), b.fadd(xi, yi)))


@intrinsic
def subtract(_: Any, x: Any, y: Any) -> Any:
    return _LANES(_LANES, _LANES), _generator(lambda b, xr, xi, yr, yi: (b.fsub(xr, yr), b.fsub(xi, yi)))


@intrinsic
def multiply(_: Any, x: Any, y: Any) -> Any:
    def formula(b: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
        return _minus(b, b.fmul(xr, yr), xi, yi), _plus(b, b.fmul(xr, yi), xi, yr)

    return _LANES(_LANES, _LANES), _generator(formula)


@intrinsic
def add_product(_: Any, total: Any, x: Any, y: Any) -> Any:
    """total + x·y."""

    def formula(b: Any, tr: Any, ti: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
        return _minus(b, _plus(b, tr, xr, yr), xi, yi), _plus(b, _plus(b, ti, xi, yr), xr, yi)

    return _LANES(_LANES, _LANES, _LANES), _generator(formula)


@intrinsic
def add_conjugated(_: Any, total: Any, x: Any, y: Any) -> Any:
    """total + x·conj(y)."""

    def formula(b: Any, tr: Any, ti: Any, xr: Any, xi: Any, yr: Any, yi: Any) -> tuple[Any, Any]:
        return _plus(b, _plus(b, tr, xr, yr), xi, yi), _minus(b, _plus(b, ti, xi, yr), xr, yi)

    return _LANES(_LANES, _LANES, _LANES), _generator(formula)


@intrinsic
def reciprocal(_: Any, x: Any) -> Any:
    def formula(b: Any, xr: Any, xi: Any) -> tuple[Any, Any]:
        scale = b.fdiv(ir.Constant(_VECTOR, [1.0] * LANES), _plus(b, b.fmul(xr, xr), xi, xi))
        return b.fmul(xr, scale), b.fneg(b.fmul(xi, scale))

    return _LANES(_LANES), _generator(formula)


@intrinsic
def add_scaled(_: Any, total: Any, factor: Any, x: Any) -> Any:
    """total + factor·x for a real factor. The values may be packed."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = _broadcast(builder, arguments[1], LANES)
        halves = zip(_parts(builder, arguments[0]), _parts(builder, arguments[2]), strict=True)
        return _pair(builder, *(_plus(builder, before, factors, part) for before, part in halves))

    return _LANES(_LANES, types.float64, _LANES), generate


@intrinsic
def packed_times_i(_: Any, x: Any) -> Any:
    def turned(b: Any, half: Any) -> Any:
        order = _integers(LANES + i + 1 if i % 2 == 0 else i - 1 for i in range(LANES))
        return b.shuffle_vector(half, b.fneg(half), order)

    return _LANES(_LANES), _generator(lambda b, first, second: (turned(b, first), turned(b, second)))


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c for single real numbers, rounded once."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate
