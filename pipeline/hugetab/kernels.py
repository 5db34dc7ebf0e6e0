"""How inner loops are compiled."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import numba
import numba.extending
from llvmlite import ir
from numba.core import cgutils
from numpy.typing import NDArray

Array = NDArray[Any]
SparseMatrix: TypeAlias = Any  # of scipy.sparse, which is untyped
# Untyped, as callers do not pass the first argument of the function that it wraps.
intrinsic: Any = numba.extending.intrinsic


@cache
def _say_no_cache() -> None:
    logging.getLogger("hugetab").warning(
        "Neither the installation nor the home folder can be written, so every process compiles its kernels afresh. "
        "To keep them, set NUMBA_CACHE_DIR to a folder of your own."
    )


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, cache on disk, and run without the GIL so that threads share the cores."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    try:
        compiled.enable_caching()
    except RuntimeError:  # a shared temporary folder is no way out, since the cache holds code
        _say_no_cache()
    return compiled


@kernel
def _probe() -> int:
    return 0


def is_compiled() -> bool:
    """Whether this installation has compiled any kernel before."""
    _probe()
    return bool(_probe.stats.cache_hits)


@intrinsic
def popcount(_: Any, word: Any) -> Any:
    return numba.int64(numba.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading an element of a contiguous array, counted flat, that will be needed soon."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        byte, whole = ir.IntType(8).as_pointer(), ir.IntType(32)
        hint = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(ir.VoidType(), [byte, *[whole] * 3]), "llvm.prefetch.p0"
        )
        builder.call(hint, [builder.bitcast(builder.gep(data, [arguments[1]]), byte), whole(1), whole(3), whole(1)])

    return numba.void(array, numba.uint64), generate
