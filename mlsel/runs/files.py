"""Files that are whole or absent, with no locks: clusters keep run folders on NFS."""

import errno
import os
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from mlsel.errors import MlselError

TEMPORARY = ".writing-"
_PAUSES = (0, 0.1, 0.5, 2, 5)  # seconds before each try to read
_HELD_PAUSES = (0, 0.05, 0.2, 0.5, 1, 2)  # a virus scanner lets go sooner than a spreadsheet
Found = TypeVar("Found")


def _once_free(path: Path, action: Callable[[], Found]) -> Found:
    """Windows lets no one replace or delete a file that another program has open."""
    for pause in _HELD_PAUSES:
        if pause:
            time.sleep(pause)
        with suppress(PermissionError):
            return action()
    raise MlselError(
        f"{path} is open in another program, or you may not change it. Close it there, or pause "
        "any program that syncs its folder, and run the same command again. Finished work is safe."
    )


def check_free(paths: Iterable[Path]) -> None:
    """Before any of them is written. To give a file its own name fails only if it is held."""
    for path in filter(Path.is_file, paths):
        with suppress(OSError):  # any other fault is met, and named, in writing
            _once_free(path, partial(path.replace, path))


def remove_file(path: Path) -> None:
    _once_free(path, partial(path.unlink, missing_ok=True))


@contextmanager
def replacing(path: Path, keep: Callable[[], object] | None = None) -> Iterator[Path]:
    """Yield a private name to write to, which is then flushed and renamed to ``path``.

    A file that is there already stays if ``keep`` says so: on NFS, to replace it would take it
    from under its readers on other machines.
    """
    private = path.with_name(f"{TEMPORARY}{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield private
        with _once_free(path, lambda: private.open("rb+")) as stream:
            os.fsync(stream.fileno())
        if not (keep and (_linked(private, path) or keep())):
            _once_free(path, lambda: private.replace(path))
    except OSError as error:
        raise MlselError(
            f"Could not write {path} ({error.strerror or error}). Finished work is safe. Free some "
            "space, or close any program that has the file open, and run the same command again."
        ) from None
    finally:
        with suppress(OSError):
            private.unlink(missing_ok=True)


def _linked(private: Path, path: Path) -> bool:
    """Unlike a rename, a link fails if the name is taken. It also fails on disks with no links."""
    try:
        os.link(private, path)
    except OSError:
        return False
    return True


def write_file(path: Path, content: bytes | str, keep: Callable[[], object] | None = None) -> None:
    with replacing(path, keep) as private:
        private.write_bytes(content.encode() if isinstance(content, str) else content)


def read_file(path: Path) -> bytes:
    """A stale NFS handle says nothing about the file, and opening it by name gets a new one."""
    for pause in _PAUSES:
        if pause:
            time.sleep(pause)
        try:
            return path.read_bytes()
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
    raise MlselError(
        f"Could not read {path}: its file handle stays stale. Finished work is safe. Check that "
        "this machine sees the shared disk, and run the same command again."
    )
