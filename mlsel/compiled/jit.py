"""JIT settings, and a compile cache that is safe to share between processes and machines.

numba's own cache is written in place, which has crashed when many jobs fill it at once over NFS,
and it misses changes to the functions that a kernel calls. Here a kernel is compiled into a
private folder that is then renamed into place and never written again. The folder's name covers
every compiled source file, the versions, the processor and the argument types.
"""

import hashlib
import logging
import os
import shutil
import sys
import threading
import uuid
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from numba.core.caching import UserProvidedCacheLocator
from numba.extending import overload

from .views import TupleView

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting (_nrt) would be pure cost.
_SETTINGS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SOURCES = (  # every file that holds compiled code
    "compiled/*.py",
    "kinds/population/paper/*.py",
    "kinds/population/posterior/effects.py",
    "kinds/population/posterior/hamiltonian.py",
    "kinds/population/search/kernel.py",
    "kinds/recapture/kernel.py",
    "formulas/orthonormal.py",
    "fitting/quasi_newton.py",
    "inference/convergence.py",
)
_loading = threading.Lock()  # numba's cache folder is a global, and Dask workers have threads
_log = logging.getLogger("mlsel")


def kernel(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_SETTINGS)(function))


def inline(function: Function) -> Function:
    """Like ``kernel``, for a few lines inside a hot loop."""
    return cast(
        Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_SETTINGS)(function)
    )


def implement(generic: Function, record: type, function: Callable[..., Any]) -> None:
    """Make ``function`` the body of ``generic`` where its first argument views a ``record``."""

    @wraps(function)
    def choose(first: Any, *_: Any) -> Any:
        matches = isinstance(first, TupleView) and first.target.instance_class is record
        return function if matches else None

    overload(generic, jit_options=_SETTINGS)(choose)


class _Locator(UserProvidedCacheLocator):
    """numba passes over a cache that it may not write to, and compiles beside the source."""

    def ensure_cache_path(self) -> None:
        Path(self.get_cache_path()).mkdir(exist_ok=True)


class EntryPoint:
    """A compiled function that Python calls; compiled on first use, and cached on disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.python = function
        self.compiled: dict[type, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        kind = type(arguments[0])
        if kind not in self.compiled:
            with _loading:
                self.compiled[kind] = self.compiled.get(kind) or self._load(
                    tuple(map(numba.typeof, arguments))
                )
        return self.compiled[kind](*arguments)

    def _load(self, signature: tuple[Any, ...]) -> Any:
        digest = hashlib.sha256(f"{_environment()}{signature}".encode()).hexdigest()[:20]
        folder = cache_folder() / f"{self.python.__name__}-{digest}"
        if os.path.isdir(folder):  # noqa: PTH112 (Path.is_dir raises in a forbidden folder)
            try:
                return self._compile(signature, folder)
            except MemoryError:
                raise
            except Exception:  # a damaged entry can fail in any way that unpickling can
                shutil.rmtree(folder, ignore_errors=True)
            if folder.exists():
                _log.warning(
                    "Cannot use or replace %s. Ask its owner to make it readable or delete it, or "
                    "set MLSEL_CACHE to a folder of your own.",
                    folder,
                )
        _announce()
        private = folder.with_name(f"compiling-{uuid.uuid4().hex[:16]}")
        try:
            private.mkdir(parents=True)  # with the umask's mode, where mkdtemp shuts others out
        except OSError:
            _log.warning("Cannot write to %s. Set MLSEL_CACHE to keep the kernel.", folder.parent)
            return self._compile(signature, None)
        try:
            compiled = self._compile(signature, private)
            _publish(private, folder)
            return compiled
        finally:
            shutil.rmtree(private, ignore_errors=True)

    def _compile(self, signature: tuple[Any, ...], folder: Path | None) -> Any:
        config: Any = numba.config
        previous = config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES
        config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = str(folder or ""), f"{__name__}._Locator"
        try:
            compiled: Any = numba.njit(cache=folder is not None, nogil=True, **_SETTINGS)(
                self.python
            )
            if folder:  # to load a kernel, numba would first import all that it can compile
                compiled._cache.load_overload = compiled._cache._load_overload
            compiled.compile(signature)
            compiled.disable_compile()
            return compiled
        finally:
            config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = previous


def cache_folder() -> Path:
    if chosen := os.environ.get("MLSEL_CACHE"):
        return Path(os.path.expanduser(chosen))
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or os.path.expanduser("~/.cache")) / "mlsel"


def _publish(private: Path, folder: Path) -> None:
    try:
        for file in private.rglob("*.nb?"):
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
        private.rename(folder)
    except OSError:
        pass  # another process published the same kernel first


@cache
def _announce() -> None:
    _log.info("Compiling the kernel for this processor. This happens once, in 10 to 30 s.")


@cache
def _environment() -> str:
    parts = [sys.version, numba.__version__, llvmlite.binding.get_host_cpu_name()]
    parts += [llvmlite.binding.get_host_cpu_features().flatten()]
    parts += [os.environ.get(name, "") for name in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")]
    package = Path(__file__).parents[1]
    for pattern in _SOURCES:
        # numba checks a source's modification time, and would rewrite the entry in place.
        files = sorted(package.glob(pattern))
        parts += [f"{file}{file.stat().st_mtime_ns}{file.stat().st_size}" for file in files]
    return "".join(parts)
