"""Compiled kernels, the plain forms that they stand in for, and the one pool of threads.

Kernels are serial and release the GIL; `in_parallel` shares work out. Numba's own threading
is never used, since it can abort the process when two runs enter it at once.
"""

import os
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numba
from numba.core.compiler_lock import global_compiler_lock

from napari_convinv.kernel_cache import TolerantCache

P = ParamSpec("P")
S = TypeVar("S")
T = TypeVar("T")

ENABLED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
"""Whether kernels stand in for their plain forms. NUMBA_DISABLE_JIT=1 turns them off."""

# Sums may be reordered and fused so that loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_FLAGS: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
# Below this many array elements, waking a thread costs more than it saves.
_SMALL_JOB = 120_000

_limit: int | None = None
_thread = threading.local()
_blas_lock = threading.Lock()
_blas_users: set[object] = set()
_blas_threads: list[int] = []
"""What each BLAS had before it was held back."""


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, and keep the result on disk if any folder is writable."""
    compiled: Any = numba.njit(**_FLAGS)(function)
    if ENABLED:
        with suppress(RuntimeError, OSError):
            compiled._cache = TolerantCache(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small step that only kernels call, straight into each of them."""
    unwrapped: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, **unwrapped, **_FLAGS)(function)


def twin(fast: Callable[P, T]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Mark a plain NumPy form as the specification of `fast`, which runs in its place."""

    def pair(plain: Callable[P, T]) -> Callable[P, T]:
        @wraps(plain)
        def either(*args: P.args, **kwargs: P.kwargs) -> T:
            return (fast if ENABLED else plain)(*args, **kwargs)

        return either

    return pair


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

    `size` is the number of array elements involved. Small jobs stay on the calling thread, and so
    do those that start within a share.
    """
    shares = min(count, thread_count()) if size >= _SMALL_JOB else 1
    if shares <= 1 or getattr(_thread, "in_share", False):
        return [function(0, count, *args)]

    def run(share: int) -> T:
        _thread.in_share = True
        try:
            return function(count * share // shares, count * (share + 1) // shares, *args)
        finally:
            _thread.in_share = False

    others = [_pool(os.getpid()).submit(run, share) for share in range(1, shares)]
    return [run(0), *(future.result() for future in others)]


@cache
def _blas() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_blas(counts: list[int]) -> None:
    for library, count in zip(_blas(), counts, strict=True):
        library.set_num_threads(count)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread: its idle threads spin, and would take the cores from our pool."""
    user = object()
    with _blas_lock:
        if not _blas_users:
            _blas_threads[:] = [library.num_threads for library in _blas()]
            _set_blas([1] * len(_blas_threads))
        _blas_users.add(user)
    try:
        yield
    finally:
        with _blas_lock:
            if _blas_users == {user}:
                _set_blas(_blas_threads)
            _blas_users.discard(user)


def with_serial_blas(steps: Generator[S, None, T]) -> Generator[S, None, T]:
    """`steps`, each under `serial_blas`, which does not hold while the caller has control."""
    while True:
        with serial_blas():
            try:
                value = next(steps)
            except StopIteration as end:
                return end.value
        yield value


def _after_fork_in_child() -> None:
    """The threads that held BLAS back do not exist here."""
    _blas_lock.release()
    if _blas_users:
        _blas_users.clear()
        _set_blas(_blas_threads)


if hasattr(os, "register_at_fork"):
    # A fork waits for each lock, so that the child never inherits one that nobody will release.
    for _lock, _in_child in (
        (_blas_lock, _after_fork_in_child),
        (global_compiler_lock, global_compiler_lock.release),
    ):
        os.register_at_fork(
            before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_in_child
        )
