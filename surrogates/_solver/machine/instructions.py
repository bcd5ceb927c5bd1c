"""What the compiled loops need beyond Numba's own: vectors, a fused multiply-add, and calls.

Numba is imported only when one of these functions runs.
"""

import operator
from collections.abc import Callable
from typing import Any

from surrogates._solver.kernel import LANES, as_vectors, call_native, multiply_add


def _llvm_function(builder: Any, name: str, operands: Any) -> Any:
    """Call one of LLVM's own functions, on numbers or on vectors."""
    from numba.core.cgutils import get_or_insert_function, ir

    kind = operands[0].type
    suffix = f"v{LANES}f64" if isinstance(kind, ir.VectorType) else "f64"
    signature = ir.FunctionType(kind, [kind] * len(operands))
    function = get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, operands)


def _vector_type() -> Any:
    """Numba's type for LANES numbers. A single number converts to it."""
    from numba import types
    from numba.core.cgutils import ir
    from numba.core.typeconv import Conversion
    from numba.extending import lower_cast, models, register_model

    in_llvm = ir.VectorType(ir.DoubleType(), LANES)

    class Vector(types.Type):
        def can_convert_from(self, context: Any, other: Any) -> Any:
            return Conversion.safe if isinstance(other, types.Number) else None

        def unify(self, context: Any, other: Any) -> Any:
            return self if isinstance(other, types.Number) else None

    @register_model(Vector)
    class VectorModel(models.PrimitiveModel):
        def __init__(self, manager: Any, kind: Any) -> None:
            super().__init__(manager, kind, in_llvm)

    @lower_cast(types.Number, Vector)
    def in_every_lane(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
        number = context.cast(builder, value, source, types.float64)
        first = builder.insert_element(in_llvm(ir.Undefined), number, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return Vector(f"{__name__}.Vector")


def _arithmetic(generate: Callable[..., Any], count: int, vector: Any) -> Any:
    """An intrinsic of two or three operands. If one is a vector, all are taken as vectors."""
    from numba import types
    from numba.extending import intrinsic

    def lowered(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return generate(builder, *operands)

    def typed(*kinds: Any) -> Any:
        kind = vector if vector in kinds else types.float64
        return kind(*[kind] * count), lowered

    by_count = (
        lambda context, a, b: typed(a, b),
        lambda context, a, b, c: typed(a, b, c),
    )
    return intrinsic(by_count[count - 2])


def _register_arithmetic(overload: Callable[..., Any], vector: Any) -> None:
    """`multiply_add`, and what `expand` does with vectors. Its only power is the square root."""
    fused = _arithmetic(lambda builder, *x: _llvm_function(builder, "fmuladd", x), 3, vector)
    overload(multiply_add)(lambda a, b, c: lambda a, b, c: fused(a, b, c))

    def define(function: Callable[..., Any], generate: Callable[..., Any]) -> None:
        instruction = _arithmetic(generate, 2, vector)
        overload(function)(
            lambda a, b: (lambda a, b: instruction(a, b)) if vector in (a, b) else None
        )

    define(operator.add, lambda builder, a, b: builder.fadd(a, b))
    define(operator.sub, lambda builder, a, b: builder.fsub(a, b))
    define(operator.mul, lambda builder, a, b: builder.fmul(a, b))
    define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
    define(operator.pow, lambda builder, a, _: _llvm_function(builder, "sqrt", [a]))
    overload(operator.neg)(lambda a: (lambda a: -1.0 * a) if a == vector else None)


def _register_view(vector: Any) -> None:
    """`as_vectors`."""
    from numba import types
    from numba.extending import lower_builtin, type_callable

    vectors = types.Array(vector, 1, "C", aligned=False)
    type_callable(as_vectors)(lambda context: lambda numbers: vectors)

    @lower_builtin(as_vectors, types.Array)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(signature.args[0])(context, builder, arguments[0])
        view = context.make_array(vectors)(context, builder)
        length = builder.udiv(source.nitems, source.nitems.type(LANES))
        size = length.type(8 * LANES)
        data = builder.bitcast(source.data, view.data.type)
        context.populate_array(
            view, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
        )
        return view._getvalue()


def _register_call(overload: Callable[..., Any]) -> None:
    """`call_native`, which passes a pointer to each array's data."""
    from numba import types
    from numba.core.cgutils import ir
    from numba.extending import intrinsic

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = zip(signature.args[1:], arguments[1:], strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in data])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), data)

    @intrinsic
    def call(context: Any, address: Any, constants: Any, a: Any, b: Any, c: Any) -> Any:
        return types.void(address, constants, a, b, c), generate

    overload(call_native)(
        lambda address, constants, a, b, c: (
            lambda address, constants, a, b, c: call(address, constants, a, b, c)
        )
    )


def register_instructions(overload: Callable[..., Any]) -> None:
    """Give Numba all of these. `overload` is its own, with the loops' options."""
    vector = _vector_type()
    _register_arithmetic(overload, vector)
    _register_view(vector)
    _register_call(overload)
