"""Keep BLAS to one thread where more would only wait for each other.

A solve makes thousands of short calls, between which idle BLAS threads spin. That gains nothing on
a quiet machine, and is ten times slower or worse on one with more processes than cores.
"""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS of NumPy and of SciPy, so that both are found)
from threadpoolctl import ThreadpoolController

#: From this order on, a call lasts tens of milliseconds, which is long enough to share out.
LARGE_ORDER = 500

# The search takes longer than a small solve, so it is made once.
_POOLS = ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def threads_for(*shapes: tuple[int, ...]) -> Iterator[None]:
    """Within this, BLAS has one thread unless one of these matrices is large on both sides.

    The innermost use decides. Where the limit is one for the whole process, it holds as long as
    any thread asks for it. It never exceeds the caller's own, which is restored afterwards.
    """
    before = _LIMIT.is_asked_here()
    _LIMIT.ask(all(min((1, 1, *shape)[-2:]) < LARGE_ORDER for shape in shapes))
    try:
        yield
    finally:
        _LIMIT.ask(before)


class _Limit:
    """The threads that ask for the limit, and the counts to go back to."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._own: dict[int, list[tuple[Any, int]]] = {}
        self._shared: list[tuple[Any, int]] = []

    def is_asked_here(self) -> bool:
        return threading.get_ident() in self._own

    def ask(self, is_wanted: bool) -> None:
        if is_wanted != self.is_asked_here():
            with self.lock:
                self._lower() if is_wanted else self._restore()

    def forget_other_threads(self) -> None:
        """After a fork, which only this thread survives."""
        self.lock = threading.Lock()
        self._own = {key: own for key, own in self._own.items() if key == threading.get_ident()}

    def _lower(self) -> None:
        own = self._own[threading.get_ident()] = []
        for pool in _POOLS:
            if (count := pool.get_num_threads() or 1) > 1:
                # MKL and OpenMP may keep a count for each thread, which only that one can restore.
                is_shared = getattr(pool, "threading_layer", None) == "pthreads"
                (self._shared if is_shared else own).append((pool, count))
                _set(pool, 1)

    def _restore(self) -> None:
        counts = self._own.pop(threading.get_ident())
        if not self._own:
            counts, self._shared = counts + self._shared, []
        for pool, count in counts:
            _set(pool, count)


def _set(pool: Any, count: int) -> None:
    # Newer versions of threadpoolctl heed only the first thread that sets OpenBLAS's count, for as
    # long as it lives. Here the last to leave must restore it, whichever that is.
    getattr(pool, "_real_set_num_threads", pool.set_num_threads)(count)


_LIMIT = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.forget_other_threads)
