"""Keeps Numba's cache of an entry point sound. Numba itself would run damaged machine code."""

import hashlib
from contextlib import suppress
from pathlib import Path


def source_digest() -> str:
    """Numba watches only the entry point's own file, so the whole engine's source goes into its name."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]


class CachedFiles:
    """The files for one entry point. Each has a checksum beside it."""

    def __init__(self, folder: str, name: str, digest: str) -> None:
        self._folder, self._name, self._digest = Path(folder), name, digest

    def weed(self) -> bool:
        """Deletes the files of other versions, and this version's if any is damaged; False if damage remains."""
        for path in self._folder.glob(f"*.{self._name}_*"):
            if self._digest not in path.name:
                with suppress(OSError):
                    path.unlink()
        try:
            if all(_checksum_file(path).read_text("latin-1") == _checksum(path) for path in self._current()):
                return True
        except OSError:
            pass
        try:
            for path in self._current():
                path.unlink(missing_ok=True)
        except OSError:
            return False
        return True

    def seal(self) -> None:
        with suppress(OSError):  # the next process then compiles again
            for path in self._current():
                _checksum_file(path).write_text(_checksum(path))

    def _current(self) -> list[Path]:
        return list(self._folder.glob(f"*.{self._name}_{self._digest}*.nb[ic]"))


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _checksum_file(path: Path) -> Path:
    return path.with_name(path.name + ".sha256")
