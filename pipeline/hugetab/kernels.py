"""How inner loops are compiled."""

import hashlib
import logging
import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numba
import numba.extending
from llvmlite import ir
from numba.core import caching, cgutils
from numpy.typing import NDArray

from hugetab.version import VERSION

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


@cache
def _sources_called(module: str) -> frozenset[str]:
    """Digests of a module's source, and of every module whose kernels or intrinsics it has imported."""
    loaded = sys.modules[module]
    compiled = (x for x in vars(loaded).values() if type(x).__module__.startswith("numba."))
    homes = {x.__module__ for x in compiled if x.__module__.startswith("hugetab.")} - {module}
    own = hashlib.sha256(Path(loaded.__file__ or "").read_bytes()).hexdigest()
    return frozenset({own}.union(*map(_sources_called, homes)))


class _Cache(caching.FunctionCache):
    """Numba notices a change only in a kernel's own file, and takes a damaged cache for a fault of the program."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        sources = sorted(_sources_called(self._py_func.__module__))
        return super()._index_key(signature, codegen), VERSION, *sources

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(signature, target_context)
        except (EOFError, pickle.UnpicklingError, AttributeError, ImportError, ValueError):
            self.flush()
            return None


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # a shared temporary folder is no way out, since the cache holds code
        _say_no_cache()
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, cache on disk, and run without the GIL so that threads share the cores."""
    return _compiled(function)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that makes no array. It need not count references, which can cost more than a short call's work."""
    return _compiled(function, _nrt=False)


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
