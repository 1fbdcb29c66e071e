"""Settings for the whole process, which a command may make and a library may not."""

import ctypes
import gc
import os
import sys

from mlsel.selection.executor import OBJECTS_PER_SWEEP

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for them


def tune_process() -> None:
    """Before numpy and Arrow are imported."""
    for name in ("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")  # or numpy starts a thread for each core
    # Arrow's own pool reserves 1 GB, which Torque counts against a job's memory.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    gc.set_threshold(OBJECTS_PER_SWEEP)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Freed arrays are kept for the next, since the system must zero each new page.
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 192 << 20)
