"""This process and its helpers on one machine, which take tasks from one queue.

This process works too. So there is one helper fewer to start, and none competes with it for a core.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

Found = TypeVar("Found")

_IDLE_SECONDS = 300  # after which a helper ends, until it is needed again
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")}
_ONE_THREAD["VECLIB_MAXIMUM_THREADS"] = "1"  # Apple's, which threadpoolctl cannot set
_running: dict[int, Any] = {}  # by the number of helpers; at most one pool
_starting = threading.Lock()


def _pool(helpers: int) -> Any:
    """Not joblib's shared one, which the user's own ``Parallel`` would then find changed."""
    from joblib.externals.loky import ProcessPoolExecutor

    with _starting:
        if helpers not in _running:
            while _running:
                _running.popitem()[1].shutdown(wait=False)
            _running[helpers] = ProcessPoolExecutor(helpers, timeout=_IDLE_SECONDS, env=_ONE_THREAD)
        return _running[helpers]


def dismiss() -> None:
    """End the helpers, whatever they are doing."""
    with _starting:
        while _running:
            _running.popitem()[1].shutdown(kill_workers=True)


def prepare(helpers: int, call: Callable[[], object]) -> None:
    """Start the helpers with this call, and do not wait for it."""
    with suppress(BrokenExecutor):  # the real tasks meet the same fault, and report it
        for _ in range(helpers):
            _pool(helpers).submit(call)


def shared_out(
    there: Sequence[Callable[[], Found]], here: Sequence[Callable[[], Found]], cores: int
) -> Iterator[Found]:
    """The results as they end. Each task has one form for a helper, and one for this process."""
    pool, waiting = _pool(cores - 1), deque(range(len(here)))
    ended = SimpleQueue[tuple[Any, BaseException | None]]()

    def taken(spare: int = 0) -> int | None:
        with suppress(IndexError):  # another thread took the last
            return waiting.popleft() if len(waiting) > spare else None
        return None

    def feed(spare: int) -> None:
        try:
            while (task := taken(spare)) is not None:
                ended.put((pool.submit(there[task]).result(), None))
        except BaseException as error:
            ended.put((None, error))

    # Until the last few tasks, each helper has a second one ready.
    own = taken()
    for spare in [0] * (cores - 1) + [2 * cores] * (cores - 1):
        threading.Thread(target=feed, args=[spare], daemon=True).start()
    try:
        for _ in here:
            if own is not None:
                found = here[own]()
            else:
                found, error = ended.get()
                if error:
                    raise error
            yield found
            own = taken() if ended.empty() else None
    except BaseException:
        waiting.clear()
        dismiss()
        raise
