"""HDF5, which includes MATLAB 7.3. Nothing outside the file is followed."""

from typing import Any

import numpy as np

from cvx_mimo._io.contents import MAX_DEPTH, Node, Other, cells, numbers

MAX_OBJECTS = 200_000


class Hdf5:
    def __init__(self, h5py: Any, file: Any, is_matlab: bool) -> None:
        self._h5py, self._file, self._is_matlab, self._visited = h5py, file, is_matlab, 0

    def fields(self, group: Any, depth: int = 0) -> dict[str, Node]:
        fields: dict[str, Node] = {}
        for name in group:
            if isinstance(group.get(name, getlink=True), self._h5py.HardLink):
                if not (self._is_matlab and name.startswith("#")):
                    fields[name] = self._node(group[name], depth + 1)
            else:
                fields[name] = Other("a link, which is not followed")
        return fields

    def _node(self, item: Any, depth: int) -> Node:
        self._visited += 1
        if self._visited > MAX_OBJECTS:
            raise OSError(f"it holds more than {MAX_OBJECTS} objects")
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if depth > MAX_DEPTH:
            return Other("nested too deeply")
        if kind in ("char", "logical") or {"MATLAB_empty", "MATLAB_sparse", "MATLAB_object_decode"} & set(item.attrs):
            return Other("text, empty, sparse or an object")
        if isinstance(item, self._h5py.Group):
            return self.fields(item, depth)
        if not isinstance(item, self._h5py.Dataset) or item.shape is None or item.external or item.is_virtual:
            return Other("no data in this file")

        # MATLAB stores columns first, so its axes arrive reversed.
        reverse = self._is_matlab or bool(kind)
        shape = item.shape[::-1] if reverse else item.shape

        def read() -> Any:
            return np.asarray(item[()]).T if reverse else np.asarray(item[()])

        if self._h5py.check_ref_dtype(item.dtype) is self._h5py.Reference:
            if item.size > MAX_OBJECTS:
                return Other(f"more than {MAX_OBJECTS} cells")
            return cells(
                shape, [self._node(self._file[ref], depth + 1) if ref else Other("empty") for ref in read().flat]
            )
        return Other("text") if item.dtype.kind == "O" else numbers(shape, item.dtype, read)
