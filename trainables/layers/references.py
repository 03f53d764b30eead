"""Following what a model's objects and functions refer to, and pointing those references at its copy.

`copy.deepcopy` shares functions and weak references, so a hook or a patched `forward` in the copy would go on
working on the original.
"""

import copy
import dis
import weakref
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from functools import cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor, nn

from trainables.runtime.torch_internals import uncompiled

Copies = dict[int, Any]  # `copy.deepcopy`'s memo: each object's copy, by the id of the original.


class Redirection:
    """Makes everything in a deep copy that still leads to the `originals` lead to their copies."""

    def __init__(self, twin: nn.Module, originals: Collection[int], copies: Copies) -> None:
        self._leading = leading_to(originals, twin)
        self._new = {id(each) for key, each in copies.items() if id(each) != key}
        self._done = {key: each for key, each in copies.items() if id(each) != key}

    def of(self, value: Any) -> Any:
        """The value itself, changed in place if it belongs to the copy, or else a new one like it."""
        if id(value) not in self._leading:
            return value
        if id(value) not in self._done:
            self._done[id(value)] = self._redirected(value)
        return self._done[id(value)]

    def _redirected(self, value: Any) -> Any:
        match value:
            case FunctionType():
                return self._function(value) if uncompiled(value) is value else self.of(uncompiled(value))
            case MethodType():
                return MethodType(self.of(value.__func__), self.of(value.__self__))
            case weakref.ref():
                return weakref.ref(self.of(value()))
            case partial():
                keywords = {key: self.of(each) for key, each in value.keywords.items()}
                twin = type(value)(self.of(value.func), *map(self.of, value.args), **keywords)
                return self._with_attributes(value, twin)
            case tuple():
                return getattr(type(value), "_make", type(value))(map(self.of, value))
        twin = self._done[id(value)] = value if id(value) in self._new else copy.copy(value)
        if isinstance(twin, list):
            twin[:] = map(self.of, value)
        elif isinstance(twin, dict):
            items = [(self.of(key), self.of(each)) for key, each in value.items()]
            twin.clear()
            twin.update(items)
        return self._with_attributes(value, twin)

    def _function(self, old: FunctionType) -> FunctionType:
        """The function with cells and global variables of its own, wherever those lead to the model."""
        variables, cells = _globals_of(old), old.__closure__ or ()
        has_own_globals = any(id(each) in self._leading for each in variables.values())
        of_the_module = {name: each for name, each in old.__globals__.items() if name.startswith("__")}
        space = of_the_module if has_own_globals else old.__globals__
        new_cells = tuple(CellType() if id(each) in self._leading else each for each in cells)
        new = self._done[id(old)] = FunctionType(old.__code__, space, old.__name__, None, new_cells)
        if has_own_globals:
            space |= {name: self.of(each) for name, each in variables.items()}
        for cell, new_cell in zip(cells, new_cells, strict=True):
            if new_cell is not cell:
                new_cell.cell_contents = self.of(cell.cell_contents)
        new.__defaults__, new.__kwdefaults__ = self.of(old.__defaults__), self.of(old.__kwdefaults__)
        return self._with_attributes(old, new)

    def _with_attributes(self, old: Any, new: Any) -> Any:
        if attributes := _attributes(old):
            vars(new).update({name: self.of(each) for name, each in attributes.items()})
        return new


def leading_to(targets: Collection[int], start: Any) -> dict[int, Any]:
    """By id, the targets that can be reached from `start`, and all objects on any way to them."""
    reached, holders, waiting = {id(start): start}, defaultdict(list), [start]
    while waiting:
        for part in parts_of(holder := waiting.pop()):
            if not isinstance(part, int | float | str | bytes | None):
                holders[id(part)].append(id(holder))
                waiting += [part] * (id(part) not in reached)
                reached[id(part)] = part
    found, keys = {}, [key for key in targets if key in reached]
    while keys:
        if (key := keys.pop()) not in found:
            found[key] = reached[key]
            keys += holders[key]
    return found


def parts_of(value: Any) -> list[Any]:
    """What an object refers to. Classes and Python modules are taken to refer to nothing."""
    parts = [*_attributes(value).values()]
    match value:
        case FunctionType() if uncompiled(value) is not value:
            return [uncompiled(value)]
        case FunctionType():
            parts += [*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__]
            parts += _globals_of(value).values()
        case CellType():
            with suppress(ValueError):  # The variable has no value yet.
                parts.append(value.cell_contents)
        case MethodType():
            return [value.__func__, value.__self__]
        case weakref.ref():
            parts.append(value())
        case partial():
            parts += [value.func, *value.args, *value.keywords.values()]
        case dict():
            parts += [*value, *value.values()]
        case list() | tuple():
            parts += value
    return parts


def _attributes(value: Any) -> dict[str, Any]:
    has_own = type(value).__dictoffset__ and not isinstance(value, type | ModuleType | Tensor)
    return getattr(value, "__dict__", {}) if has_own else {}


def _globals_of(function: FunctionType) -> dict[str, Any]:
    space = function.__globals__
    return {name: space[name] for name in _global_names(function.__code__) if name in space}


@cache
def _global_names(code: CodeType) -> frozenset[str]:
    own = (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    return frozenset(own).union(*(_global_names(each) for each in code.co_consts if type(each) is CodeType))
