"""The nodes, elements, sets and surfaces of one Abaqus part or instance, by their labels."""

import re
from dataclasses import dataclass, field

import numpy as np

from fracfp.domain.formats.abaqus_cards import Card
from fracfp.domain.formats.contents import ends_early, not_understood, unsupported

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


@dataclass
class Part:
    """An Abaqus part.

    A set lists pairs of a part and labels, since an assembly's sets span several.

    Attributes:
        elements: For each block, its cell type and its rows. A row is a label followed by nodes.
        sets: By "NSET" or "ELSET", and then by upper-case name, each set's name as given and its
            members.
        surfaces: By name, the elements that contribute each face, such as "S2".
    """

    labels: list[np.ndarray] = field(default_factory=list)
    x: list[np.ndarray] = field(default_factory=list)
    elements: list[tuple[str, np.ndarray]] = field(default_factory=list)
    sets: dict[str, dict[str, tuple[str, list]]] = field(
        default_factory=lambda: {"NSET": {}, "ELSET": {}}
    )
    surfaces: dict[str, list[tuple[str, list]]] = field(default_factory=dict)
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

    def extend(self, kind: str, name: str, members: list) -> None:
        """A set that is given twice holds both lists."""
        self.sets[kind].setdefault(name.upper(), (name, []))[1].extend(members)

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

        def own(members: list) -> list:
            return [(new, labels) for _, labels in members]

        for kind, sets in self.sets.items():
            new.sets[kind] = {key: (name, own(members)) for key, (name, members) in sets.items()}
        new.surfaces = {
            n: [(face, own(m)) for face, m in faces] for n, faces in self.surfaces.items()
        }
        return new


def _element(name: str) -> tuple[str, int]:
    for pattern, kinds in _KINDS.items():
        if (match := re.match(pattern, name)) and int(match[1]) in kinds:
            return kinds[int(match[1])], int(match[1])
    if (match := re.match(r"B[23](\d)", name)) and match[1] in _BEAMS:
        return "interval", _BEAMS[match[1]]
    raise unsupported(f"Abaqus elements of type {name}")


def _real(word: str) -> float:
    return float(word.upper().replace("D", "E") or 0)
