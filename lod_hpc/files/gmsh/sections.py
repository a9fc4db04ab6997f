"""The sections of a Gmsh file, in versions 2.2 and 4.1, text and binary.

meshio is not used: it loses a curve's second physical group, fails where only some entities have
one, and does not notice every truncation.
"""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lod_hpc.errors import InputError
from lod_hpc.files.access.opening import decode
from lod_hpc.files.tables.numbers import is_number, number_of, parse_numbers
from lod_hpc.support.arrays import Floats, Integers


class ElementType(NamedTuple):
    """One of Gmsh's first-order elements."""

    name: str
    dimension: int
    corners: int


class Block(NamedTuple):
    """Elements [element, corner] of one type in one entity, and the entity's physical groups."""

    kind: ElementType
    nodes: Integers
    entity: int
    groups: tuple[int, ...]


_TYPES = {
    15: ElementType("point", 0, 1),
    1: ElementType("interval", 1, 2),
    2: ElementType("triangle", 2, 3),
    3: ElementType("quadrilateral", 2, 4),
    4: ElementType("tetrahedron", 3, 4),
    5: ElementType("hexahedron", 3, 8),
    6: ElementType("prism", 3, 6),
    7: ElementType("pyramid", 3, 5),
}
_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t\r]*\n")


class _Values:
    """The numbers of one section, taken in order whether they are text or binary."""

    def __init__(self, data: bytes | Floats, types: dict[str, str], place: str) -> None:
        self._data, self._types, self._place = data, types, place
        self._position = 0

    def take(self, kind: str | np.dtype[Any], count: int) -> NDArray[Any]:
        """The next `count` values of the C type `int`, `size` or `double`."""
        dtype = np.dtype(self._types[kind] if isinstance(kind, str) else kind)
        start = self._position
        self._position += count * (dtype.itemsize if isinstance(self._data, bytes) else 1)
        if not start <= self._position <= len(self._data):
            raise self.damaged("is shorter than its counts promise")
        if isinstance(self._data, bytes):
            values = np.frombuffer(self._data, dtype, count, start)
        else:
            values = self._data[start : self._position]
        return values.astype(np.int64) if kind in ("int", "size") else values

    def numbers(self, kind: str, count: int) -> list[int]:
        """The next `count` whole numbers."""
        return self.take(kind, count).tolist()

    def count_line(self) -> int:
        """The count that opens a section of version 2.2, which is text even in a binary file."""
        if not isinstance(self._data, bytes):
            return self.numbers("int", 1)[0]
        self._position = self._data.index(b"\n") + 1
        return int(self._data[: self._position])

    def finish(self) -> None:
        """Refuse values that the counts did not announce."""
        rest = self._data[self._position :]
        if len(rest.strip() if isinstance(rest, bytes) else rest):
            raise self.damaged("is longer than its counts promise")

    def damaged(self, cause: str) -> InputError:
        """The error for this section."""
        return InputError(f"{self._place} {cause}. Export the mesh again.")


class Sections:
    """The nodes, the elements and the names in a file."""

    def __init__(self, data: bytes, name: str) -> None:
        header = _FORMAT.search(data)
        self._is_binary = header is not None and header[2] == b"1"
        if not self._is_binary:
            data = decode(data, name).encode()
            header = _FORMAT.search(data)
        if header is None:
            raise InputError(
                f"{name} is not a Gmsh mesh: it has no $MeshFormat. Export it as .msh."
            )
        version = header[1].decode(errors="replace")
        number = round(number_of(version), 5) if is_number(version) else 0
        if not (2 <= number < 3 or number == 4.1):
            raise InputError(f"{name} is in Gmsh format {version}. Export it as 4.1 or 2.2.")
        self._data, self._name, self._is_old = data, name, number < 3
        order = ">" if data[header.end() : header.end() + 4] == b"\0\0\0\1" else "<"
        self._types = {"int": "i4", "size": f"u{header[3].decode()}", "double": "f8"}
        self._types = {kind: order + code for kind, code in self._types.items()}
        if self._find("PartitionedEntities") is not None:
            raise InputError(f"{name} is partitioned. Export it whole: the ranks divide it.")
        self.is_periodic = bool((self._find("Periodic") or b"").strip(b"0\0 \t\r\n"))

    def nodes(self) -> tuple[Integers, Floats]:
        """The tags and the coordinates [node, axis]."""
        has_parameters = self._is_old and self._find("ParametricNodes") is not None
        values = self._values("ParametricNodes" if has_parameters else "Nodes")
        if has_parameters:
            tags, points = [np.empty(0)], [np.empty((0, 3))]
            for _ in range(values.count_line()):
                tags.append(values.take("int", 1))
                points.append(values.take("double", 3)[np.newaxis])
                # A node on a curve has one parameter, on a surface two, and elsewhere none.
                values.take("double", values.numbers("int", 2)[0] % 3)
        elif self._is_old and self._is_binary:
            record = np.dtype([("tag", self._types["int"]), ("point", self._types["double"], 3)])
            records = values.take(record, values.count_line())
            tags, points = [records["tag"]], [records["point"]]
        elif self._is_old:
            table = values.take("double", 4 * values.count_line()).reshape(-1, 4)
            tags, points = [table[:, 0]], [table[:, 1:]]
        else:
            tags, points = [np.empty(0)], [np.empty((0, 3))]
            for _ in range(values.numbers("size", 4)[0]):
                dimension, _, is_parametric = values.numbers("int", 3)
                tags.append(values.take("size", *values.numbers("size", 1)))
                width = 3 + dimension * is_parametric
                points.append(
                    values.take("double", width * len(tags[-1])).reshape(-1, width)[:, :3]
                )
        values.finish()
        return np.concatenate(tags).astype(np.int64), np.concatenate(points).astype(np.float64)

    def blocks(self) -> list[Block]:
        """The elements, in the order of the file."""
        values = self._values("Elements")
        blocks = self._old_blocks(values) if self._is_old else self._new_blocks(values)
        values.finish()
        return [block for block in blocks if len(block.nodes)]

    def names(self, dimension: int) -> dict[str, int]:
        """The tag of each named physical group of one dimension."""
        text = decode(self._find("PhysicalNames") or b"", self._name)
        entries = re.findall(rf'(?m)^[ \t]*{dimension}[ \t]+(\d+)[ \t]+"(.*)"', text)
        return {name: int(tag) for tag, name in entries}

    def _new_blocks(self, values: _Values) -> list[Block]:
        groups = self._groups()
        blocks = []
        for _ in range(values.numbers("size", 4)[0]):
            dimension, entity, number = values.numbers("int", 3)
            kind = self._type(number)
            table = values.take("size", (1 + kind.corners) * values.numbers("size", 1)[0])
            nodes = table.reshape(-1, 1 + kind.corners)[:, 1:]
            blocks.append(Block(kind, nodes, entity, groups.get((dimension, entity), ())))
        return blocks

    def _groups(self) -> dict[tuple[int, int], tuple[int, ...]]:
        """The physical groups of each entity, by its dimension and tag."""
        if self._find("Entities") is None:
            return {}
        values = self._values("Entities")
        groups = {}
        for dimension, count in enumerate(values.numbers("size", 4)):
            for _ in range(count):
                (entity,) = values.numbers("int", 1)
                values.take("double", 6 if dimension else 3)
                # The sign of a tag is an orientation.
                tags = values.numbers("int", *values.numbers("size", 1))
                groups[dimension, entity] = tuple(map(abs, tags))
                if dimension:
                    values.take("int", *values.numbers("size", 1))
        return groups

    def _old_blocks(self, values: _Values) -> list[Block]:
        remaining = values.count_line()
        elements = defaultdict(list)
        while remaining > 0:
            if self._is_binary:
                number, count, tag_count = values.numbers("int", 3)
            else:
                (_, number, tag_count), count = values.numbers("int", 3), 1
            kind = self._type(number)
            if count < 1 or tag_count < 0:
                raise values.damaged("has a count below zero")
            width = self._is_binary + tag_count + kind.corners
            for row in values.take("int", count * width).reshape(count, width).tolist():
                group, entity = [*row[self._is_binary : -kind.corners], 0, 0][:2]
                elements[kind, entity, group].append(row[-kind.corners :])
            remaining -= count
        # This version writes 0 for "no group", so 0 is a group only beside others.
        has_groups = any(group for _, _, group in elements)
        return [
            Block(kind, np.array(nodes), entity, (group,) if has_groups else ())
            for (kind, entity, group), nodes in elements.items()
        ]

    def _type(self, number: int) -> ElementType:
        if number not in _TYPES:
            raise InputError(
                f"{self._name} has elements of Gmsh type {number}, which are of higher order or "
                "unknown. Export first-order elements, with gmsh -order 1."
            )
        return _TYPES[number]

    def _find(self, section: str) -> bytes | None:
        start = re.search(rb"\$%b[ \t\r]*\n" % section.encode(), self._data)
        if start is None:
            return None
        end = self._data.find(b"$End" + section.encode(), start.end())
        if end < 0:
            raise InputError(f"{self._name} is truncated in ${section}. Copy or export it again.")
        return self._data[start.end() : end]

    def _values(self, section: str) -> _Values:
        body = self._find(section)
        if body is None:
            raise InputError(f"{self._name} has no ${section}: it is truncated. Export it again.")
        place = f"${section} in {self._name}"
        if self._is_binary:
            return _Values(body, self._types, place)
        line = 2 + self._data.count(b"\n", 0, self._data.find(b"$" + section.encode()))
        return _Values(parse_numbers(body.decode(), self._name, line)[0], self._types, place)
