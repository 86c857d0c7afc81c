"""Opens a file by what its first bytes say it is."""

import errno
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from cvx_mimo._extras import require
from cvx_mimo._io.contents import DECODING_ERRORS, Node, catalogue, describe, is_array
from cvx_mimo._io.foreign_files import ForeignError, refuse_foreign
from cvx_mimo._io.hdf5_files import Hdf5
from cvx_mimo._io.matlab_files import open_matlab
from cvx_mimo._io.numpy_files import open_npy, open_npz
from cvx_mimo._io.text_cells import TextError
from cvx_mimo._io.text_files import open_text

HDF5 = b"\x89HDF\r\n\x1a\n"
BY_SIGNATURE = {b"\x93NUMPY": ".npy", b"PK\x03\x04": ".npz", HDF5: "HDF5", b"MATLAB 5.0": "MATLAB"}
BY_SUFFIX = {".npy": ".npy", ".npz": ".npz", ".h5": "HDF5", ".hdf5": "HDF5"}
TEXT_EXPANSION = 16  # the memory that parsing takes, for a byte of text
MAX_LISTED = 40
CELL = re.compile(r"\[\d+\]")


def printable(text: str) -> str:
    """A name from a file could hold a terminal's control codes."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


class Source(NamedTuple):
    name: str
    kind: str
    variables: dict[str, Any]

    @property
    def is_column_major(self) -> bool:
        return self.kind.startswith(("MATLAB", "Octave", "Julia"))

    def listed(self) -> dict[str, str]:
        """Each variable with its shape. Single cells are left out."""
        return {name: describe(node) for name, node in self.variables.items() if not CELL.search(name)}

    def arrays(self) -> list[str]:
        """The variables that hold more than one number."""
        return [name for name in self.listed() if is_array(self.variables[name])]

    def listing(self) -> str:
        lines = [f"  {name}: {text}" for name, text in self.listed().items()]
        more = [f"  and {len(lines) - MAX_LISTED} more"] * (len(lines) > MAX_LISTED)
        lines = [f"{self.name} ({self.kind}) holds", *(lines[:MAX_LISTED] or ["  nothing"]), *more]
        return "\n".join(map(printable, lines))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Names the file in any error. A library's failure does not show that the file is damaged, so none says so."""
        try:
            yield
        except ForeignError as error:
            raise ValueError(str(error)) from None
        except TextError as error:
            raise ValueError(printable(f"{self.name} cannot be read as a table: {error}")) from None
        except BlockingIOError as error:
            raise BlockingIOError(error.errno, "locked by a program that has it open for writing", self.name) from None
        except DECODING_ERRORS as error:
            raise ValueError(printable(f"{self.name} cannot be read as a {self.kind} file: {error}")) from None


@contextmanager
def opened(path: Path, max_bytes: float) -> Iterator[Source]:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise OSError(errno.EINVAL, "not a regular file", os.fspath(path))
    with path.open("rb") as file:
        head = file.read(520)
    source = Source(str(path), _kind(head, path.suffix.lower()), {})
    with source.reading():
        refuse_foreign(path, head)
    if source.kind == "text" and (size := TEXT_EXPANSION * path.stat().st_size) > max_bytes:
        raise ValueError(f"{path} would take {size:.3g} bytes to parse, more than max_bytes = {max_bytes:.3g}")
    h5py = require("h5py", "hdf5", f"reading {path}") if source.kind.endswith(("HDF5", "7.3")) else None
    with ExitStack() as files:
        with source.reading():
            fields: dict[str, Node]
            if h5py is not None:
                root = files.enter_context(h5py.File(path, "r"))
                fields = (reader := Hdf5(h5py, root, source.kind)).fields(root)
                source = source._replace(kind=reader.kind)
            elif source.kind == "MATLAB":
                fields = open_matlab(path, max_bytes)
            elif source.kind == ".npz":
                fields = open_npz(files.enter_context(zipfile.ZipFile(path)))
            elif source.kind == ".npy":
                fields = open_npy(path)
            else:
                fields = {"H": open_text(path.read_bytes())}
            variables = catalogue(fields)
        yield source._replace(variables=variables)


def _kind(head: bytes, suffix: str) -> str:
    has_user_block = head[512:] == HDF5
    if has_user_block and b"Julia" in head[:40]:
        return "Julia HDF5"
    if head.startswith(b"MATLAB 7.3") or (has_user_block and suffix == ".mat"):
        return "MATLAB 7.3"
    for signature, kind in BY_SIGNATURE.items():
        if head.startswith(signature):
            return kind
    if suffix == ".mat" and b"\0" in head:  # otherwise it is from `save -ascii`
        return "MATLAB"
    return "HDF5" if has_user_block else BY_SUFFIX.get(suffix, "text")
