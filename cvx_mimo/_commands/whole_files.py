"""Writes a file whole or not at all."""

import os
import signal
import stat
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def write_whole(path: Path, write: Callable[[IO[bytes]], Any], overwrite: bool) -> None:
    """A link is followed, and a file that is replaced keeps its mode. Its other hard links keep the old data."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    with _signals_as_exits():
        try:
            with draft.open("xb") as file:
                if target.exists():  # before any data, which may be private
                    _copy_access(target.stat(), draft)
                write(file)
                file.flush()
                os.fsync(file.fileno())
            if not overwrite and os.path.lexists(path):
                raise ValueError(f"{path} appeared during the run; pass --force to overwrite it")
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, draft: Path) -> None:
    """A mode is about an owner and a group, so they are kept too, as far as the system allows."""
    if sys.platform != "win32":
        with suppress(OSError):
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)
    draft.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def _signals_as_exits() -> Iterator[None]:
    """By default these signals end Python at once, with no ``finally``. Only the main thread can change that."""
    is_main = threading.current_thread() is threading.main_thread()
    caught = [ending for ending in ENDING_SIGNALS if is_main and signal.getsignal(ending) == signal.SIG_DFL]
    for ending in caught:
        signal.signal(ending, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    finally:
        for ending in caught:
            signal.signal(ending, signal.SIG_DFL)
