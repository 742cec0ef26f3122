"""Cubic pieces read from a table, four at a time.

The compiler would fetch each coefficient apart. Here a piece's four come in one load, and four
pieces are transposed in registers, so that the arithmetic is done on vectors too.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(64)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    def mix(a: Any, b: Any, *picks: int) -> Any:
        return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), LANES)(list(picks)))

    pairs = rows[:2], rows[2:]
    evens, odds = ([mix(*pair, k, k + 4, k + 2, k + 6) for pair in pairs] for k in (0, 1))
    return [mix(*half, k, k + 1, k + 4, k + 5) for k in (0, 2) for half in (evens, odds)]


@intrinsic
def evaluate_pieces(
    typing_context: Any, table: Any, starts: Any, alongs: Any, slopes: Any, j: Any
) -> Any:
    """Overwrite alongs[j : j + 4] with their cubics' values, and fill in `slopes` unless None.

    Each cubic's coefficients are table[start : start + 4], highest power first. The arrays are
    contiguous, and no index is checked.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def pointer(which: int, index: Any) -> Any:
            array = context.make_array(signature.args[which])(context, builder, arguments[which])
            return builder.gep(array.data, [index])

        def vector(which: int, index: Any) -> Any:
            return builder.bitcast(pointer(which, index), _VECTOR.as_pointer())

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        at = arguments[4]
        places = [builder.load(pointer(1, builder.add(at, _INDEX(k)))) for k in range(LANES)]
        rows = [builder.load(vector(0, builder.zext(place, _INDEX)), align=8) for place in places]
        cubic, quadratic, linear, constant = _transposed(builder, rows)
        t = builder.load(vector(2, at), align=8)
        first = multiply_add(cubic, t, quadratic)
        second = multiply_add(first, t, linear)
        builder.store(multiply_add(second, t, constant), vector(2, at), align=8)
        if slopes != types.none:
            slope = multiply_add(multiply_add(cubic, t, first), t, second)
            builder.store(slope, vector(3, at), align=8)
        return context.get_dummy_value()

    return types.void(table, starts, alongs, slopes, types.int64), generate
