"""The nodes, elements, sets and surfaces of one Abaqus part or instance, by their labels."""

import re
from dataclasses import dataclass, field

import numpy as np

from fracfp.domain.formats.abaqus_cards import Card
from fracfp.domain.formats.contents import Block, ends_early, not_understood, numbered, unsupported

_KINDS = {
    r"(?:D?C|AC|DCC)3D(\d+)": {
        4: "tetrahedron",
        10: "tetrahedron",
        8: "hexahedron",
        20: "hexahedron",
    },
    r"(?:CPEG?|CPS|C?G?AX|DCC?AX|(?:DCC?|AC|R)2D|[RM]3D|SFM3D|DS|STRI|S)(\d)": {
        2: "interval",
        **dict.fromkeys((3, 6), "triangle"),
        **dict.fromkeys((4, 8, 9), "quadrilateral"),
    },
    r"(?:T[23]D|DC1D)(\d)": {2: "interval", 3: "interval"},
}
_BEAMS = {"1": 2, "2": 3, "3": 2}  # the number of nodes, by the last digit of B21, B32 and so on
_NO_EXTENT = re.compile("MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP")

type Labels = np.ndarray | range
type Members = list[tuple["Part", Labels]]
"""The contents of a set. They name the part too, since an assembly's sets span several."""


def distinct(members: Members) -> Members:
    """Drop repeated entries, or a set that lists itself would double each time."""
    return list({(id(part), id(labels)): (part, labels) for part, labels in members}.values())


def among(labels: np.ndarray, wanted: Labels) -> np.ndarray:
    """Tell which labels are wanted. A generated range may be far longer than the mesh."""
    if isinstance(wanted, range):
        inside = (wanted.start <= labels) & (labels < wanted.stop)
        return inside & ((labels - wanted.start) % wanted.step == 0)
    return np.isin(labels, wanted)


@dataclass
class Surface:
    """Faces, such as "S2", each with the elements that contribute it; or else other surfaces, which
    are the `operands` of a `combination` such as "UNION".
    """

    name: str
    faces: list[tuple[str, Members]] = field(default_factory=list)
    operands: list["Surface"] = field(default_factory=list)
    combination: str = ""


@dataclass
class Part:
    """An Abaqus part.

    Attributes:
        elements: For each block, its cell type and its rows. A row is a label followed by nodes.
        sets: By "NSET" or "ELSET", and then by upper-case name, each set's name as given and its
            members.
        surfaces: By upper-case name.
    """

    labels: list[np.ndarray] = field(default_factory=list)
    x: list[np.ndarray] = field(default_factory=list)
    elements: list[tuple[str, np.ndarray]] = field(default_factory=list)
    sets: dict[str, dict[str, tuple[str, Members]]] = field(
        default_factory=lambda: {"NSET": {}, "ELSET": {}}
    )
    surfaces: dict[str, Surface] = field(default_factory=dict)
    frame: tuple[np.ndarray, np.ndarray] = field(default_factory=lambda: (np.zeros(3), np.eye(3)))

    def add_nodes(self, card: Card) -> None:
        if card.options.get("SYSTEM", "R").upper() != "R":
            raise not_understood("*NODE in polar coordinates", "write the mesh out flat")
        rows = [[_real(word) for word in [*row, "", "", ""][:4]] for row in card.rows()]
        table, (origin, axes) = np.array(rows).reshape(-1, 4), self.frame
        self.labels.append(table[:, 0].astype(np.int64))
        self.x.append(origin + table[:, 1:] @ axes)
        if "NSET" in card.options:
            self.extend("NSET", card.options["NSET"], [(self, self.labels[-1])])

    def add_elements(self, card: Card) -> None:
        name, numbers = card.options.get("TYPE", "").upper(), np.array(card.words(), dtype=np.int64)
        if _NO_EXTENT.match(name):
            cell_type, width = "point", len(card.rows()[0]) - 1
        else:
            cell_type, width = _element(name)
        if len(numbers) % (width + 1):
            raise ends_early(f"an element of type {name}")
        rows = numbers.reshape(-1, width + 1)
        if (cell_type, width) == ("interval", 3):
            rows = rows[:, [0, 1, 3, 2]]
        self.elements.append((cell_type, rows[:, :2] if cell_type == "point" else rows))
        if "ELSET" in card.options:
            self.extend("ELSET", card.options["ELSET"], [(self, rows[:, 0])])

    def set_frame(self, card: Card) -> None:
        """*SYSTEM gives an origin, a point on the x axis, and a point in the xy plane."""
        points = [[_real(word) for word in row] for row in card.rows()] or [[]]
        first = np.pad(points[0], (0, 6 - len(points[0])))
        origin, along = first[:3], first[3:] - first[:3] if len(points[0]) > 3 else np.eye(3)[0]
        if len(points) > 1:
            normal = np.cross(along, np.pad(points[1], (0, 3 - len(points[1]))) - origin)
        else:
            along, normal = along * [1, 1, 0], np.eye(3)[2]
        axes = np.array([along, np.cross(normal, along), normal])
        self.frame = origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)

    def extend(self, kind: str, name: str, members: Members) -> None:
        """A set that is given twice holds both lists."""
        given, before = self.sets[kind].get(name.upper(), (name, []))
        self.sets[kind][name.upper()] = given, distinct(before + members)

    def boundary_names(self) -> set[str]:
        return self.sets["NSET"].keys() | self.surfaces.keys()

    def placed(self, rows: list[list[str]]) -> None:
        """An instance is translated, and then turned about the line from a point a to a point b."""
        numbers = [[_real(word) for word in row] for row in rows]
        if numbers and len(numbers[0]) < 7:
            shift = numbers.pop(0)
            self.x = [x + np.pad(shift, (0, 3 - len(shift))) for x in self.x]
        if numbers:
            from scipy.spatial.transform import Rotation

            a, b = np.reshape(numbers[0][:6], (2, 3))
            turn = Rotation.from_rotvec(
                numbers[0][6] * (b - a) / np.linalg.norm(b - a), degrees=True
            )
            self.x = [a + turn.apply(x - a) for x in self.x]

    def copy(self) -> "Part":
        new = Part(list(self.labels), list(self.x), list(self.elements))
        surfaces: dict[int, Surface] = {}

        def own(members: Members) -> Members:
            return [(new, labels) for _, labels in members]

        def own_surface(old: Surface) -> Surface:
            if id(old) not in surfaces:
                faces = [(face, own(members)) for face, members in old.faces]
                operands = list(map(own_surface, old.operands))
                surfaces[id(old)] = Surface(old.name, faces, operands, old.combination)
            return surfaces[id(old)]

        for kind, sets in self.sets.items():
            new.sets[kind] = {key: (name, own(members)) for key, (name, members) in sets.items()}
        new.surfaces = {key: own_surface(surface) for key, surface in self.surfaces.items()}
        return new


class Placed:
    """The nodes and the elements of some parts, in one numbering."""

    def __init__(self, parts: list[Part]) -> None:
        self.x = np.concatenate([np.zeros((0, 3)), *(x for part in parts for x in part.x)])
        self.blocks: list[Block] = []
        self._nodes: dict[int, tuple[int, np.ndarray]] = {}
        self._elements: dict[int, list[tuple[Block, np.ndarray]]] = {}
        start = 0
        for part in parts:
            labels = np.concatenate([np.zeros(0, dtype=np.int64), *part.labels])
            self._nodes[id(part)] = start, labels
            self._elements[id(part)] = [
                (Block(kind, start + numbered(labels, rows[:, 1:])), rows[:, 0])
                for kind, rows in part.elements
            ]
            self.blocks += [block for block, _ in self._elements[id(part)]]
            start += len(labels)

    def nodes(self, members: Members) -> np.ndarray:
        """Return the numbers of these nodes. A set may list labels that no node has."""
        found = [np.zeros(0, dtype=np.int64)]
        for part, wanted in members:
            start, labels = self._nodes[id(part)]
            found.append(start + np.flatnonzero(among(labels, wanted)))
        return np.concatenate(found)

    def elements(self, members: Members) -> list[tuple[Block, np.ndarray]]:
        """Return each block that holds some of these elements, with their rows in it."""
        chosen: dict[int, tuple[Block, np.ndarray]] = {}
        for part, wanted in members:
            for block, labels in self._elements[id(part)]:
                mask = chosen.setdefault(id(block), (block, np.zeros(len(labels), dtype=bool)))[1]
                mask |= among(labels, wanted)
        return [(block, np.flatnonzero(mask)) for block, mask in chosen.values() if mask.any()]


def _element(name: str) -> tuple[str, int]:
    for pattern, kinds in _KINDS.items():
        if (match := re.match(pattern, name)) and int(match[1]) in kinds:
            return kinds[int(match[1])], int(match[1])
    if (match := re.match(r"B[23](\d)", name)) and match[1] in _BEAMS:
        return "interval", _BEAMS[match[1]]
    raise unsupported(f"Abaqus elements of type {name}")


def _real(word: str) -> float:
    return float(word.upper().replace("D", "E") or 0)
