"""The two process-wide settings that change while jobs run. Both are put back with the last job.

``benchmarks/window.py --without NAME`` measures what each of `TWEAKS` buys.
"""

import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from qtpy.QtCore import QThreadPool

# A full collection walks all of napari's objects with the GIL held, and compiling sets off many.
# This makes them a hundred times rarer.
_FULL_COLLECTION_THRESHOLD = 1000
# Qt's pool has a thread a core, and a paused job holds one: on two cores, Save would never start.
_SPARE_THREADS = 32


@contextmanager
def _rare_collections() -> Iterator[None]:
    usual = gc.get_threshold()
    gc.set_threshold(*usual[:2], _FULL_COLLECTION_THRESHOLD)
    yield
    gc.set_threshold(*usual)


@contextmanager
def _spare_threads() -> Iterator[None]:
    pool = QThreadPool.globalInstance()
    assert pool is not None
    usual = pool.maxThreadCount()
    pool.setMaxThreadCount(usual + _SPARE_THREADS)
    yield
    pool.setMaxThreadCount(usual)


TWEAKS = {"collections": _rare_collections, "threads": _spare_threads}
_holders: set[object] = set()
_in_force = ExitStack()


def hold(holder: object) -> None:
    """Put the settings in force, until every holder has called `release`."""
    if not _holders:
        for tweak in TWEAKS.values():
            _in_force.enter_context(tweak())
    _holders.add(holder)


def release(holder: object) -> None:
    _holders.discard(holder)
    if not _holders:
        _in_force.close()
