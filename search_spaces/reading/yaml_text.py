"""YAML as people save it, read without PyYAML's surprises."""

import re
from typing import Any

import yaml

from search_spaces.errors import InputError, KeyPath, first_line
from search_spaces.reading.text import encoding_of

MAX_BYTES = 1 << 20
MAX_DEPTH = 16
MAX_VALUES = 50_000  # Values are counted with aliases expanded.

_TAG = "tag:yaml.org,2002:"
# YAML 1.2's plain values. PyYAML follows 1.1, where 1e-4 is text, 010 is 8 and `no` is false.
_PLAIN_VALUES = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]+",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {}


class _Dumper(yaml.SafeDumper):
    """Quotes any text that either version of YAML would read as something else."""


for _name, _pattern in _PLAIN_VALUES.items():
    for _owner in (_Loader, _Dumper):
        _owner.add_implicit_resolver(_TAG + _name, re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))


def decode(raw: bytes, source: str) -> str:
    if len(raw) > MAX_BYTES:
        raise InputError(f"{source} is larger than a study file may be (1 MiB). Is it the right file?")
    # An unmarked code page cannot be known. That is harmless in a comment; `parse` refuses it elsewhere.
    text = raw.decode(encoding_of(raw), errors="replace")
    return text.replace("\u00a0", " ").rstrip("\x1a")


def parse(text: str, source: str) -> tuple[Any, dict[KeyPath, int]]:
    """Returns the document, and the line on which each key stands."""
    lines: dict[KeyPath, int] = {}
    try:
        loader = _Loader(_without_inner_tabs(text))
        root = loader.get_single_node()
        if root is None:
            return None, lines
        _walk(root, (), lines, source, [MAX_VALUES])
        return loader.construct_document(root), lines
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        where = f"{source}, line {mark.line + 1}" if mark else source
        remedy = "Indent with spaces." if "\\t" in str(error.problem) else "Check the indents and brackets."
        raise InputError(f"{where}: not valid YAML: {error.problem}. {remedy}") from None
    except RecursionError:
        raise InputError(f"{source}: nested deeper than {MAX_DEPTH} levels. Flatten it.") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, KeyError, AttributeError) as error:
        raise InputError(f"{source}: not YAML text ({first_line(error)}). Save it as plain UTF-8.") from None


def dump(document: Any) -> str:
    return yaml.dump(
        document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110
    )


def _without_inner_tabs(text: str) -> str:
    """Turns each tab that is no indent into a space. YAML allows such tabs, but PyYAML refuses them."""
    return re.sub(r"(?m)^[ \t]+(?=#|\r?$)|(?<=\S) *\t[ \t]*", " ", text)


def _walk(node: yaml.Node, path: KeyPath, lines: dict[KeyPath, int], source: str, room: list[int]) -> None:
    """Note each key's line, and refuse what PyYAML would let pass without a word."""
    where = f"{source}, line {node.start_mark.line + 1}"
    room[0] -= 1
    if len(path) > MAX_DEPTH:
        raise InputError(f"{where}: nested deeper than {MAX_DEPTH} levels. Flatten it.")
    if room[0] < 0:
        raise InputError(f"{where}: more than {MAX_VALUES:,} values. Use ranges in place of long lists.")
    if isinstance(node, yaml.ScalarNode):
        if "\ufffd" in node.value:
            raise InputError(f"{where}: {node.value!r} is not UTF-8 text. Save the file as UTF-8.")
    elif isinstance(node, yaml.SequenceNode):
        for index, item in enumerate(node.value):
            lines[(*path, index)] = item.start_mark.line + 1
            _walk(item, (*path, index), lines, source, room)
    else:
        for key, value in node.value:
            _walk(key, path if isinstance(key, yaml.ScalarNode) else (*path, "?"), lines, source, room)
            here, line = (*path, str(key.value)), key.start_mark.line + 1
            if here in lines:
                raise InputError(
                    f"{source}, line {line}: duplicate key {key.value!r}, first given on line {lines[here]}. "
                    "Keep one of them."
                )
            lines[here] = line
            if key.tag != _TAG + "merge":
                key.tag = _TAG + "str"  # Keys are names, even `1` and `true`.
            _walk(value, here, lines, source, room)
