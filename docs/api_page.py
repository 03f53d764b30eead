"""The reference of the Python API, from the signatures and docstrings of the public names."""

import ast
import inspect
import textwrap
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

from pydantic import BaseModel

import prunetune
from prunetune.export.shipping import Export
from trainables.methods.user_methods import OwnMethod

_LINE_LENGTH = 100
_SECTIONS = {
    "Running a study": ["run", "sweep", "resume", "load", "sync", "compare", "Study"],
    "Reading its results": ["Results", "Export"],
    "Pruning without a study": ["prune", "summarize", "Summary"],
    "In your own code": ["save_pruned", "load_pruned", "hold_masks", "release_masks"],
    "Your own method or task": ["UnitMethod", "MaskMethod", "Settings", "Objective"],
    "Errors": ["InputError", "WorkError"],
}
_INTRODUCTION = """\
<!-- `make docs` writes this page from the docstrings. Edit those, not the page. -->
# Python API

Only the package `prunetune` is public. Other pages list the [study file's keys](study-file.md) and the
[tables' columns](results.md#columns).

```python
import prunetune

results = prunetune.run("quickstart", out="studies/first")
best = results.recommendations.iloc[0]
model = results.load_model(best["trial"])
```"""


def api_page() -> str:
    parts = [_INTRODUCTION]
    for title, names in _SECTIONS.items():
        parts.append(f"## {title}")
        for name in names:
            public = Export if name == "Export" else getattr(prunetune, name)
            parts.append(f"### `{name}`")
            parts += _describe_class(name, public) if inspect.isclass(public) else _describe_function(public)
    return "\n\n".join(parts) + "\n"


def _describe_class(name: str, public: type) -> Iterator[str]:
    yield _docstring(public)
    if name == "MaskMethod" or issubclass(public, BaseModel):
        return  # The former has UnitMethod's members, and the study file's page lists a model's fields.
    owner = OwnMethod if name == "UnitMethod" else public
    body = _definition(owner).body
    for node, following in pairwise([*body, None]):
        if isinstance(node, ast.AnnAssign) and isinstance(following, ast.Expr):
            yield f"#### `{name}.{ast.unparse(node.target)}`"
            yield _code(ast.unparse(node))
            yield ast.literal_eval(following.value)
        elif isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            yield f"#### `{name}.{node.name}`"
            if callable(member := getattr(owner, node.name)):
                yield from _describe_function(member)
            else:
                yield _code(f"{node.name}: {_annotation(node.returns)}")
                yield _docstring(member)


def _describe_function(function: Callable[..., Any]) -> Iterator[str]:
    """Annotations are as the source spells them, and defaults are their values."""
    node = _definition(function)
    written = {each.arg: each.annotation for each in ast.walk(node.args) if isinstance(each, ast.arg)}
    arguments: list[str] = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in arguments:
            arguments.append("*")
        if name != "self":
            stars = "**" * (parameter.kind is parameter.VAR_KEYWORD)
            default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
            arguments.append(f"{stars}{name}: {_annotation(written[name])}{default}")
    returns = _annotation(node.returns)
    if len(signature := f"{node.name}({', '.join(arguments)}) -> {returns}") > _LINE_LENGTH:
        signature = "\n".join([f"{node.name}(", *(f"    {each}," for each in arguments), f") -> {returns}"])
    yield _code(signature)
    yield _docstring(function)


def _definition(public: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(public))).body[0]


def _annotation(node: ast.expr | None) -> str:
    return ast.unparse(node) if node else "Any"


def _docstring(public: Any) -> str:
    if not public.__doc__:
        raise ValueError(f"{public} is public, and needs a docstring.")
    return inspect.cleandoc(public.__doc__)


def _code(text: str) -> str:
    return f"```text\n{text}\n```" if "\n" in text else f"`{text}`"
