"""The grids of an XDMF file, and the arrays that they refer to."""

import math
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from symjax.formats.hdf5 import hdf5_variables
from symjax.formats.variable import Refusal, Variable, damaged

SUFFIXES = (".xdmf", ".xmf")
KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
BYTE_ORDERS = {"big": ">", "little": "<", "native": "="}


def is_series(grid: Element) -> bool:
    return grid.get("CollectionType", "").lower() == "temporal"


class Document:
    """An open file. The HDF5 files that it opens are closed with the `resources`."""

    def __init__(self, path: Path, resources: ExitStack) -> None:
        self.folder, self.resources = path.resolve().parent, resources
        self.root = ElementTree.parse(path).getroot()
        if self.root.tag != "Xdmf":
            raise Refusal(f"it starts with <{self.root.tag}>, not <Xdmf>. Export it again.")
        self.grids = self.root.findall("Domain/Grid")
        self._datasets: dict[str, dict[str, Variable]] = {}

    def values(self, parent: Element) -> np.ndarray:
        """Return the array of a Topology, a Geometry or an Attribute."""
        items = parent.findall("DataItem")
        if len(items) == 1 and (reference := items[0].get("Reference")):
            target = (items[0].text or "").strip() if reference == "XML" else reference
            items = self.root.findall("./" + target.removeprefix("/Xdmf/").lstrip("/"))
        if len(items) != 1 or len(items[0]) or "Dimensions" not in items[0].attrib:
            raise Refusal(
                f"the {parent.tag} {parent.get('Name', '')!r} is not one plain DataItem, but a "
                "HyperSlab, a Function or the like. Open it in ParaView, and save it from there."
            )
        return self._array(items[0])

    def _array(self, item: Element) -> np.ndarray:
        form, text = item.get("Format", "XML").upper(), (item.text or "").strip()
        if form == "HDF":
            return self._dataset(*text.rpartition(":")[::2])
        shape = tuple(map(int, item.attrib["Dimensions"].split()))
        kind = item.get("DataType", item.get("NumberType", "Float")).lower()
        dtype = np.dtype(KINDS[kind] + item.get("Precision", "1" if "char" in kind else "4"))
        if form == "XML":
            return np.array(text.split(), dtype).reshape(shape)
        if form != "BINARY" or item.get("Compression", "Raw") != "Raw":
            raise Refusal(f"it has a DataItem of compressed or {form} data. Export it as HDF.")
        stored = BYTE_ORDERS[item.get("Endian", "Native").lower()] + dtype.str[1:]
        path, start = self._beside(text), int(item.get("Seek", 0))
        if start + math.prod(shape) * dtype.itemsize > path.stat().st_size:
            raise damaged(f"{text} is too short for an array of shape {shape}")
        return (
            np.fromfile(path, stored, math.prod(shape), offset=start).astype(dtype).reshape(shape)
        )

    def _dataset(self, file: str, name: str) -> np.ndarray:
        if file not in self._datasets:
            opened = self.resources.enter_context(h5py.File(self._beside(file), "r"))
            self._datasets[file] = hdf5_variables(opened)
        if (variable := self._datasets[file].get(name.strip("/"))) is None:
            raise damaged(f"{file} has no dataset {name}")
        return np.asarray(variable.load())

    def _beside(self, name: str) -> Path:
        # meshio names a binary file from the folder that it was run in.
        for path in (self.folder / name, self.folder / Path(name).name):
            if path.is_file():
                return path
        raise Refusal(f"a file that it refers to is missing: {name}. Copy that too.")
