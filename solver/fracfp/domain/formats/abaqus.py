"""Abaqus input files: flat, or an assembly of placed instances of parts.

meshio keeps only the last part and the last block of nodes, and puts sets on the wrong cells.
"""

from pathlib import Path

import numpy as np

from fracfp.base.errors import InputError
from fracfp.domain.formats.abaqus_cards import FLAT, Card, read_cards
from fracfp.domain.formats.abaqus_part import Members, Part, Placed, Surface, among, distinct
from fracfp.domain.formats.abaqus_surfaces import COMBINATIONS, Faces
from fracfp.domain.formats.contents import Contents, not_understood

_ANALYTICAL = ("SEGMENTS", "CYLINDER", "REVOLUTION")  # rigid surfaces, which are no part of a mesh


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
                    raise not_understood(f"the instance {name} of a part from elsewhere", FLAT)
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
                scope.extend(card.keyword, card.needed(card.keyword), self._set(card))
            case "SURFACE":
                self._add_surface(card)

    def contents(self) -> Contents:
        if self._scope is not self._root:
            raise InputError("file", "it is truncated: a part or an instance has no end")
        used = {"": self._root} | (self._instances or self._parts)
        placed = Placed(list(used.values()))
        contents, faces = Contents(placed.x, list(placed.blocks)), Faces(placed)
        of_assembly = self._root.boundary_names(), self._root.sets["ELSET"].keys()

        def aliases(instance: str, name: str, is_region: bool) -> list[str]:
            """An instance's set goes by its own name unless the assembly has taken that, and by
            INSTANCE.NAME wherever its own name may not single it out.
            """
            if instance and name.upper() in of_assembly[is_region]:
                return [f"{instance}.{name}"]
            return [name, *[f"{instance}.{name}"] * bool(instance and len(used) > 2)]

        for prefix, part in used.items():
            for name, members in part.sets["ELSET"].values():
                for block, rows in placed.elements(members):
                    for alias in aliases(prefix, name, True):
                        block.groups[alias] = np.union1d(block.groups.get(alias, rows), rows)
            for name, members in part.sets["NSET"].values():
                nodes, sets = placed.nodes(members), contents.node_sets
                for alias in aliases(prefix, name, False):
                    sets[alias] = np.union1d(sets.get(alias, nodes), nodes)
            for surface in part.surfaces.values():
                contents.blocks += faces.blocks(surface, aliases(prefix, surface.name, False))
        return contents

    def _add_surface(self, card: Card) -> None:
        scope, name = self._scope, card.needed("NAME")
        kind = card.options.get("TYPE", "ELEMENT").upper()
        if (combination := card.options.get("COMBINE", "").upper()) or "COMBINE" in card.options:
            if combination not in COMBINATIONS:
                raise not_understood(f"COMBINE={combination}", f"use {' or '.join(COMBINATIONS)}")
            operands = [self._surface(word, scope) for word in card.words()]
            scope.surfaces[name.upper()] = Surface(name, [], operands, combination)
        elif kind == "NODE":  # a second number in a line is the node's area
            scope.extend(
                "NSET", name, self._members("NSET", [row[0] for row in card.rows()], scope)
            )
        elif kind == "ELEMENT":
            faces = [
                ("".join(face[:1]).upper(), self._members("ELSET", [word], scope))
                for word, *face in card.rows()
            ]
            scope.surfaces.setdefault(name.upper(), Surface(name)).faces.extend(faces)
        elif kind not in _ANALYTICAL:
            raise not_understood(f"a surface of type {kind}", "list the faces of its elements")

    def _surface(self, word: str, scope: Part) -> Surface:
        instance, _, name = word.partition(".")
        if word.upper() in scope.surfaces:
            return scope.surfaces[word.upper()]
        if name:
            return self._surface(name, self._instance(instance))
        raise InputError("file", f"it combines {word}, which is no earlier surface of elements")

    def _set(self, card: Card) -> Members:
        scope = (
            self._instance(card.options["INSTANCE"]) if "INSTANCE" in card.options else self._scope
        )
        if "GENERATE" in card.options:
            rows = [[*map(int, row), 1] for row in card.rows()]
            if any(len(row) not in (3, 4) or row[0] > row[1] or row[2] < 1 for row in rows):
                reason = (
                    f"the set {card.options[card.keyword]} is generated from a line that is not"
                )
                raise InputError("file", f"{reason} first, last, step; correct it")
            return [(scope, range(first, last + 1, step)) for first, last, step, *_ in rows]
        if card.keyword == "NSET" and "ELSET" in card.options:
            members = self._members("ELSET", [card.options["ELSET"], *card.words()], scope)
            return [
                (part, rows[among(rows[:, 0], labels), 1:].ravel())
                for part, labels in members
                for _, rows in part.elements
            ]
        return self._members(card.keyword, card.words(), scope)

    def _members(self, kind: str, words: list[str], scope: Part) -> Members:
        """Resolve the words of a set's data lines.

        Each is a label or a set, perhaps as INSTANCE.NAME.
        """
        labels = np.array([word for word in words if word.isdigit()], dtype=np.int64)
        members: Members = [(scope, labels)] if len(labels) else []
        for word in dict.fromkeys(word for word in words if not word.isdigit()):
            instance, _, name = word.partition(".")
            if word.upper() in scope.sets[kind]:
                members += scope.sets[kind][word.upper()][1]
            elif name:
                members += self._members(kind, [name], self._instance(instance))
            else:
                raise InputError("file", f"it names the set {word} before it defines it")
        return distinct(members)

    def _instance(self, name: str) -> Part:
        for known, instance in self._instances.items():
            if known.upper() == name.upper():
                return instance
        raise InputError("file", f"it names the instance {name}, and never defines it")
