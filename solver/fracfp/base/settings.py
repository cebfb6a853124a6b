"""The name of each setting, as the user who reads a message knows it.

One who runs a case file knows its keys, and one who types a command knows its flags. One who calls
Python knows the arguments of its classes and functions.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

type Interface = Literal["case", "command"]

_interfaces: ContextVar[frozenset[Interface]] = ContextVar("interfaces", default=frozenset())

# For each case key that a message names: the start of the Python call, and its argument.
_ARGUMENTS = {
    "mesh.degree": ("Method(", "degree"),
    "mesh.facets": ("read_mesh(path, ", "facets"),
    "mesh.tags": ("read_mesh(path, ", "tags"),
    "mesh.tolerance": ("Method(", "mesh_tolerance"),
    "output.frames": ("Output(", "frames"),
    "output.times": ("Output(", "times"),
    "solver.drift": ("Method(", "drift"),
    "solver.estimate": ("Method(", "estimate"),
    "solver.history": ("Method(", "history"),
    "solver.petsc.ksp_rtol": ("", 'petsc["ksp_rtol"]'),
    "time.start": ("Method(", "start"),
    "time.tolerance": ("Adaptive(end, ", "tolerance"),
}


@contextmanager
def using(interface: Interface) -> Iterator[None]:
    """Word the messages within the block for the user of a case file, or of a command."""
    token = _interfaces.set(_interfaces.get() | {interface})
    try:
        yield
    finally:
        _interfaces.reset(token)


def either(in_case: str, in_python: str) -> str:
    """Choose between the words for a case file and those for Python."""
    return in_case if _interfaces.get() else in_python


def setting(key: str, value: object = None) -> str:
    """Name the setting that has this case key. With a value, say how to give that."""
    call, argument = _ARGUMENTS[key]
    if value is None:
        return either(key, argument)
    text = json.dumps(value)
    return either(f"{key} = {text}", f"{call}{argument}={text})")


def flag(name: str, value: str = "") -> str:
    """Name an argument, such as overwrite=True, or the command's flag, such as --overwrite."""
    if "command" in _interfaces.get():
        return "--" + name.replace("_", "-")
    return f"{name}={value}" if value else name
