"""Compiled kernels and the one pool of threads that runs them.

Kernels are serial and release the GIL; `in_parallel` shares work out. Numba's own threading
is never used, since it can abort the process when two runs enter it at once.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba

T = TypeVar("T")

# Sums may be reordered and fused so that loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_FLAGS: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
# Below this many array elements, waking a thread costs more than it saves.
_SMALL_JOB = 120_000

_limit: int | None = None
_blas_lock = threading.Lock()
_blas_users = 0
_blas_limits: Any = None


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, and keep the result on disk if any folder is writable."""
    try:
        return numba.njit(cache=True, **_FLAGS)(function)
    except RuntimeError:
        return numba.njit(**_FLAGS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small step that only kernels call, straight into each of them."""
    unwrapped: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, **unwrapped, **_FLAGS)(function)


@kernel
def copy_block(source: Any, top: int, bottom: int, left: int, right: int, out: Any) -> None:
    """Copy [top:bottom, left:right] to `out`; Numba's own slice copy is slow."""
    for i in range(top, bottom):
        line, target = source[i, left:right], out[i, left:right]
        for j in range(right - left):
            target[j] = line[j]


def limit_threads(count: int | None) -> None:
    """Use at most `count` threads in this process; None allows one a core."""
    global _limit
    _limit = count


def thread_count() -> int:
    """How many threads a parallel step uses. NUMBA_NUM_THREADS caps it."""
    cores = int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    return max(1, min(cores, _limit or cores))


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child does not inherit its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="convinv")


def in_parallel(
    function: Callable[..., T], count: int, *args: Any, size: int = _SMALL_JOB
) -> list[T]:
    """Call ``function(start, stop, *args)`` on shares of ``range(count)``; return each result.

    `size` is the number of array elements involved: small jobs stay on the calling thread.
    `function` must not itself call `in_parallel`.
    """
    shares = min(count, thread_count()) if size >= _SMALL_JOB else 1
    if shares <= 1:
        return [function(0, count, *args)]
    edges = [count * share // shares for share in range(shares + 1)]
    pool = _pool(os.getpid())
    others = [pool.submit(function, edges[i], edges[i + 1], *args) for i in range(1, shares)]
    return [function(0, edges[1], *args), *(future.result() for future in others)]


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread: its idle threads spin, and would take the cores from our pool."""
    global _blas_users, _blas_limits
    with _blas_lock:
        if _blas_users == 0:
            _blas_limits = _blas().limit(limits=1)
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limits.restore_original_limits()
