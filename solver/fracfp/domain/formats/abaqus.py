"""Abaqus input files: flat, or an assembly of placed instances of parts.

meshio keeps only the last part and the last block of nodes, and puts sets on the wrong cells.
"""

from pathlib import Path

import numpy as np

from fracfp.base.errors import InputError
from fracfp.domain.formats.abaqus_cards import Card, read_cards
from fracfp.domain.formats.abaqus_part import Part
from fracfp.domain.formats.contents import Block, Contents, not_understood, numbered

# These make or move nodes and elements. All other keywords describe an analysis, and are skipped.
_GENERATORS = ["NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION"]
_GENERATORS += ["SYMMETRICMODELGENERATION", "PARAMETER", "PARAMETERSHAPEVARIATION"]
_FLAT = "write the mesh out with every node and element listed"
_FACES = {  # the corners of S1, S2, …
    "triangle": ("interval", [[0, 1], [1, 2], [2, 0]]),
    "quadrilateral": ("interval", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetrahedron": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quadrilateral",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}


def parse_abaqus(path: Path) -> Contents:
    model = _Model()
    for card in read_cards(path):
        model.read(card)
    return model.contents()


class _Model:
    def __init__(self) -> None:
        self._root = self._scope = Part()
        self._parts: dict[str, Part] = {}
        self._instances: dict[str, Part] = {}
        self._placement: list[list[str]] = []

    def read(self, card: Card) -> None:
        scope, name = self._scope, card.options.get("NAME", "")
        match card.keyword:
            case "PART":
                self._scope = self._parts[name.upper()] = Part()
            case "INSTANCE":
                if (part := card.options.get("PART", "").upper()) not in self._parts:
                    raise not_understood(f"the instance {name} of a part from elsewhere", _FLAT)
                self._scope = self._instances[name] = self._parts[part].copy()
                self._placement = card.rows()
            case "ENDPART" | "ENDINSTANCE":
                scope.placed(self._placement)
                self._scope, self._placement = self._root, []
            case "NODE":
                scope.add_nodes(card)
            case "ELEMENT":
                scope.add_elements(card)
            case "SYSTEM":
                scope.set_frame(card)
            case "NSET" | "ELSET":
                scope.extend(card.keyword, card.options[card.keyword], self._set(card))
            case "SURFACE" if card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
                rows = [
                    row for row in card.rows() if len(row) > 1 and "COMBINE" not in card.options
                ]
                faces = [
                    (face.upper(), self._members("ELSET", [word], scope)) for word, face, *_ in rows
                ]
                scope.surfaces.setdefault(name, []).extend(faces)
            case keyword if keyword in _GENERATORS:
                raise not_understood(f"*{keyword}", _FLAT)

    def contents(self) -> Contents:
        if self._scope is not self._root:
            raise InputError("file", "it is truncated: a part or an instance has no end")
        used = {"": self._root} | (self._instances or self._parts)
        placed = _Placed(list(used.values()))
        for prefix, part in used.items():
            for name, members in part.sets["ELSET"].values():
                for alias in _aliases(prefix, name, len(used)):
                    for block, rows in placed.elements(members):
                        block.groups[alias] = np.union1d(block.groups.get(alias, rows), rows)
        contents = Contents(placed.x, list(placed.blocks))
        for prefix, part in used.items():
            for name, members in part.sets["NSET"].values():
                for alias in _aliases(prefix, name, len(used)):
                    nodes = placed.nodes(members)
                    contents.node_sets[alias] = np.union1d(
                        contents.node_sets.get(alias, nodes), nodes
                    )
            for name, faces in part.surfaces.items():
                for face, members in faces:
                    for block, rows in placed.elements(members):
                        contents.blocks += _faces(
                            block, rows, face, _aliases(prefix, name, len(used))
                        )
        return contents

    def _set(self, card: Card) -> list:
        scope = (
            self._instance(card.options["INSTANCE"]) if "INSTANCE" in card.options else self._scope
        )
        if "GENERATE" in card.options:
            rows = [[*map(int, row), 1] for row in card.rows()]
            return [(scope, np.arange(first, last + 1, step)) for first, last, step, *_ in rows]
        if card.keyword == "NSET" and "ELSET" in card.options:
            members = self._members("ELSET", [card.options["ELSET"], *card.words()], scope)
            return [
                (p, rows[np.isin(rows[:, 0], m), 1:].ravel())
                for p, m in members
                for _, rows in p.elements
            ]
        return self._members(card.keyword, card.words(), scope)

    def _members(self, kind: str, words: list[str], scope: Part) -> list:
        """Resolve the words of a set's data lines.

        Each is a label or a set, perhaps as INSTANCE.NAME.
        """
        members = [(scope, np.array([word for word in words if word.isdigit()], dtype=np.int64))]
        for word in (word for word in words if not word.isdigit()):
            instance, _, name = word.partition(".")
            if word.upper() in scope.sets[kind]:
                members += scope.sets[kind][word.upper()][1]
            elif name:
                members += self._members(kind, [name], self._instance(instance))
            else:
                raise InputError("file", f"it names the set {word} before it defines it")
        return members

    def _instance(self, name: str) -> Part:
        for known, instance in self._instances.items():
            if known.upper() == name.upper():
                return instance
        raise InputError("file", f"it names the instance {name}, and never defines it")


class _Placed:
    """The nodes and the elements of some parts, in one numbering."""

    def __init__(self, parts: list[Part]) -> None:
        self.x = np.concatenate([np.zeros((0, 3)), *(x for part in parts for x in part.x)])
        self.blocks: list[Block] = []
        self._nodes: dict[int, tuple[int, np.ndarray]] = {}
        self._elements: dict[int, list[tuple[Block, np.ndarray]]] = {}
        start = 0
        for part in parts:
            labels = np.concatenate([np.zeros(0, dtype=np.int64), *part.labels])
            blocks = [
                Block(kind, start + numbered(labels, rows[:, 1:])) for kind, rows in part.elements
            ]
            self._nodes[id(part)] = start, labels
            self._elements[id(part)] = [
                (b, rows[:, 0]) for b, (_, rows) in zip(blocks, part.elements, strict=True)
            ]
            self.blocks += blocks
            start += len(labels)

    def nodes(self, members: list) -> np.ndarray:
        """Return the numbers of these nodes.

        A generated range may include labels that no node has.
        """
        found = [np.zeros(0, dtype=np.int64)]
        for part, wanted in members:
            start, labels = self._nodes[id(part)]
            found.append(start + np.flatnonzero(np.isin(labels, wanted)))
        return np.concatenate(found)

    def elements(self, members: list) -> list[tuple[Block, np.ndarray]]:
        return [
            (block, rows)
            for part, wanted in members
            for block, labels in self._elements[id(part)]
            if len(rows := np.flatnonzero(np.isin(labels, wanted)))
        ]


def _aliases(instance: str, name: str, scopes: int) -> list[str]:
    """Return the names of an instance's set: its own, and INSTANCE.NAME if there are several
    instances.
    """
    return [name, *[f"{instance}.{name}"] * bool(instance and scopes > 2)]


def _faces(block: Block, rows: np.ndarray, face: str, names: list[str]) -> list[Block]:
    """Return one face of each of these elements.

    SPOS and SNEG are a shell's sides, and give none.
    """
    if block.cell_type not in _FACES or not face[1:].isdigit():
        return []
    kind, corners = _FACES[block.cell_type]
    groups: dict[str | int, np.ndarray] = dict.fromkeys(names, np.arange(len(rows)))
    return [Block(kind, block.cells[rows][:, corners[int(face[1:]) - 1]], groups)]
