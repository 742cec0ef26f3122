"""One BLAS thread for each running shard, however many threads run them.

Some libraries keep one limit for the whole process. If tasks each set and restored it, the first to
finish would lift it under the others, and the last would "restore" a limit of one for good. So that
limit is set once, when the first task starts, and restored when the last one ends.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController


class _SharedLimit:
    """Held by a thread of its own, as threadpoolctl lets only the setter of a limit restore it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._release = ExitStack()

    @contextmanager
    def held(self, libraries: ThreadpoolController) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._start(libraries)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                # An interpreter that is shutting down would never run the holder again.
                if self._users == 0 and not sys.is_finalizing():
                    self._release.close()

    def _start(self, libraries: ThreadpoolController) -> None:
        is_set = threading.Event()
        is_unused = threading.Event()

        def hold() -> None:
            with ExitStack() as stack:
                try:
                    stack.enter_context(libraries.limit(limits=1))
                finally:
                    is_set.set()
                is_unused.wait()

        holder = threading.Thread(target=hold, name="blas-limit", daemon=True)
        holder.start()
        is_set.wait()
        self._release.callback(holder.join)
        self._release.callback(is_unused.set)


_SHARED_LIMIT = _SharedLimit()


def loaded_libraries() -> ThreadpoolController:
    """Finding them takes milliseconds, so that is done again only after another import."""
    import scipy.linalg  # noqa: F401  it has a BLAS of its own, which a limit must find loaded

    return _libraries_with(len(sys.modules))


@lru_cache(maxsize=1)
def _libraries_with(modules: int) -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread(libraries: ThreadpoolController | None = None) -> Iterator[None]:
    """The inner limit is for the libraries that keep one for each thread, such as OpenMP."""
    libraries = libraries or loaded_libraries()
    with _SHARED_LIMIT.held(libraries), libraries.limit(limits=1):
        yield
