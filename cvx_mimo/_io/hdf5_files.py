"""HDF5, which includes MATLAB 7.3 and Octave's ``save -hdf5``. Nothing outside the file is followed.

A writer that stores columns first leaves its axes reversed. Where the file shows such a writer, they are turned back.
"""

import math
import re
from functools import partial
from typing import Any

import numpy as np

from cvx_mimo._io.contents import MAX_DEPTH, Node, Other, cells, member, numbers

MAX_OBJECTS = 200_000
OCTAVE_MARK = "OCTAVE_NEW_FORMAT"
OCTAVE_NUMBERS = re.compile(r"(float )?(complex )?(u?int\d+ )?(matrix|scalar)")


class Hdf5:
    def __init__(self, h5py: Any, file: Any, kind: str) -> None:
        """`kind` is what the first bytes say: ``"MATLAB 7.3"``, ``"Julia HDF5"`` or only ``"HDF5"``."""
        self._h5py, self._file, self._visited, self.kind = h5py, file, 0, kind
        self._is_column_major = kind != "HDF5"

    def fields(self, group: Any, depth: int = 0) -> dict[str, Node]:
        fields = {}
        for name in group:
            text = name if isinstance(name, str) else name.decode(errors="backslashreplace")
            if not (self.kind == "MATLAB 7.3" and text.startswith("#")):
                fields[text] = member(partial(self._field, group, name, depth + 1))
        return fields

    def _field(self, group: Any, name: str | bytes, depth: int) -> Node:
        return self._node(self._member(group, name), depth)

    def _member(self, group: Any, name: str | bytes) -> Any:
        """None for a link."""
        link = group.id.links.get_info(name.encode() if isinstance(name, str) else name)
        return group[name] if link.type == self._h5py.h5l.TYPE_HARD else None

    def _node(self, item: Any, depth: int) -> Node:
        self._visited += 1
        if self._visited > MAX_OBJECTS:
            return Other(f"beyond the first {MAX_OBJECTS} objects", may_be_channels=True)
        if item is None:
            return Other("a link, which is not followed")
        if depth > MAX_DEPTH:
            return Other("nested too deeply")
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind in ("char", "logical") or {"MATLAB_empty", "MATLAB_sparse", "MATLAB_object_decode"} & set(item.attrs):
            return Other("text, empty, sparse or an object")
        if isinstance(item, self._h5py.Group):
            return self._octave_variable(item, depth) if OCTAVE_MARK in item.attrs else self.fields(item, depth)
        return self._dataset(item, depth, reverse=self._is_column_major or bool(kind))

    def _has_data(self, item: Any) -> bool:
        return isinstance(item, self._h5py.Dataset) and not (item.shape is None or item.external or item.is_virtual)

    def _dataset(self, item: Any, depth: int, *, reverse: bool) -> Node:
        if not self._has_data(item):
            return Other("no data in this file")
        shape = item.shape[::-1] if reverse else item.shape

        def read() -> Any:
            try:
                array = np.asarray(item[()])
            except OSError:
                self._require_filters(item)
                raise
            return array.T if reverse else array

        if self._h5py.check_ref_dtype(item.dtype) is self._h5py.Reference:
            if item.size > MAX_OBJECTS:
                return Other(f"more than {MAX_OBJECTS} cells")
            items = [self._node(self._file[ref], depth + 1) if ref else Other("empty") for ref in read().flat]
            return cells(shape, items)
        return Other("text") if item.dtype.kind == "O" else numbers(shape, item.dtype, read)

    def _require_filters(self, item: Any) -> None:
        pipeline = item.id.get_create_plist()
        for place in range(pipeline.get_nfilters()):
            code = pipeline.get_filter(place)[0]
            if not self._h5py.h5z.filter_avail(code):
                raise ImportError(
                    f"{item.name!r} in {self._file.filename} needs the plugin for HDF5's compression filter {code}: "
                    "install hdf5plugin, and import it first or set HDF5_PLUGIN_PATH to its hdf5plugin.PLUGIN_PATH"
                )

    def _octave_variable(self, group: Any, depth: int) -> Node:
        """Octave stores each variable as a group, with its type and its value."""
        self.kind = "Octave HDF5"
        kind, value = self._description(group, "type").item().decode(), self._member(group, "value")
        if value is None or "OCTAVE_EMPTY_MATRIX" in group.attrs:
            return Other("empty")
        if OCTAVE_NUMBERS.fullmatch(kind):
            return self._dataset(value, depth, reverse=True)
        if kind in ("struct", "scalar struct"):
            return self.fields(value, depth)
        if kind != "cell":
            return Other(f"not an array but a {kind}")
        shape = tuple(self._description(value, "dims")[::-1].tolist())
        by_columns = {int(name[1:]): node for name, node in self.fields(value, depth).items() if name != "dims"}
        if len(by_columns) != math.prod(shape):
            raise OSError(f"it lacks some of the cells of {group.name}")
        return cells(shape, [by_columns[index] for index in np.arange(len(by_columns)).reshape(shape, order="F").flat])

    def _description(self, group: Any, name: str) -> Any:
        if not self._has_data(item := self._member(group, name)) or item.nbytes > 1000:
            raise OSError(f"{group.name} has no {name}")
        return np.asarray(item[()])
