"""Numba's cache on disk, made so that a damaged, full or unwritable one costs only time."""

import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps


class _CheckedFiles(IndexDataCacheFile):
    """Each entry has a checksum: LLVM aborts the process on machine code that is corrupt."""

    def save(self, key: Any, data: Any) -> None:
        packed = dumps(data)
        entry = zlib.crc32(packed), packed
        try:
            super().save(key, entry)
        except Exception:  # The index may be what is damaged, and saving reads it first.
            self.flush()
            super().save(key, entry)

    def load(self, key: Any) -> Any:
        checksum, packed = super().load(key) or (None, b"")
        return pickle.loads(packed) if checksum == zlib.crc32(packed) else None


class TolerantCache(FunctionCache):
    """Any failure to load is a miss, and any failure to save is ignored."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # Unpickling a damaged file can raise almost anything.
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)
