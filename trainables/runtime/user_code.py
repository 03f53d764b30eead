"""Running code that the user names: a model's or data's factory, a method, or an objective."""

import hashlib
import importlib
import importlib.abc
import modulefinder
import operator
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from search_spaces.errors import InputError, first_line, unknown
from search_spaces.folders import replacing
from trainables import user_modules

_OUR_PACKAGES = ("prunetune", "orchestrator", "trainables", "search_spaces", "analysis")
_HOME = Path(__file__).parents[2]


@dataclass(frozen=True)
class UserCode:
    """One version of the user's code. It is found again by its digest, where it was or in a copy."""

    key: str  # The study's key that names it.
    module: str
    attribute: str
    root: str | None = None  # None for an installed module.
    files: tuple[str, ...] = ()  # The module's own file, then what it imports from under `root`.
    digest: str = ""

    @classmethod
    def find(cls, reference: str, key: str) -> "UserCode":
        where, _, attribute = reference.rpartition(":")
        if not where.endswith(".py") and Path(where).name == where:
            with blamed_on(key):
                file = getattr(importlib.import_module(where), "__file__", None)
            return cls(key, where, attribute, digest=_digest(Path(), [file] if file else []))
        root, file = _root_and_file(Path(where))
        if not file.is_file():
            raise InputError(f"{key}: there is no file {file}. A path counts from the study file's folder.")
        names = tuple(path.relative_to(root).as_posix() for path in _with_imports(root, file))
        module = names[0].removesuffix(".py").removesuffix("/__init__").replace("/", ".")
        return cls(key, module, attribute, str(root), names, _digest(root, names))

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "UserCode":
        return replace(cls(**stored), files=tuple(stored["files"]))

    @property
    def copy_name(self) -> str:
        return f"code_{self.digest[:16]}"

    def copy_to(self, copies: Path, earlier_copies: Path | None = None) -> None:
        if (root := self.locate(earlier_copies or copies)) is not None:
            for name in self.files:
                (target := copies / self.copy_name / name).parent.mkdir(parents=True, exist_ok=True)
                with replacing(target) as partial:
                    partial.write_bytes((root / name).read_bytes())

    def load(self, copies: Path | None = None) -> Any:
        if (identity := (self.module, self.digest)) not in _imported:
            if _OURS_FIRST not in sys.meta_path:
                sys.meta_path.insert(0, _OURS_FIRST)
            imports = _Imports(self.locate(copies), self.files)
            with blamed_on(self.key), imports.active():
                _imported[identity] = self._import(imports.root), imports
        module, _ = _imported[identity]
        try:
            return operator.attrgetter(self.attribute)(module)
        except AttributeError:
            known = [name for name, value in vars(module).items() if callable(value) and name[0] != "_"]
            raise InputError(f"{self.key}: {unknown('function or class', self.attribute, known)}") from None

    def call(self, **arguments: Any) -> Any:
        function = self.load()
        # The function may import its neighbours when it is called.
        with blamed_on(self.key), _imported[self.module, self.digest][1].active():
            return function(**arguments)

    def modules(self, copies: Path | None = None) -> dict[str, ModuleType]:
        """The code's own module and those of its neighbours, by the names that their classes carry."""
        self.load(copies)
        module, imports = _imported[self.module, self.digest]
        return imports.modules | {module.__name__: module}

    def locate(self, copies: Path | None = None) -> Path | None:
        if self.root is None:
            return None
        # Ray's runtime environment puts the copies on a worker's path.
        homes = [*([copies] if copies else []), *map(Path, sys.path)]
        for root in [Path(self.root), *(place for home in homes for place in (home / self.copy_name, home))]:
            with suppress(OSError):
                if _digest(root, self.files) == self.digest:
                    return root
        raise InputError(
            f"{self.key}: {Path(self.root, self.files[0])} is missing or has changed, "
            "and no copy of it is at hand. Restore it."
        )

    def _import(self, root: Path | None) -> ModuleType:
        if root is None or "/" in self.files[0]:
            return importlib.import_module(self.module)
        # A single file gets a name of its own, since it may well be called random.py.
        own_name = f"{self.copy_name}_{self.module.replace('.', '_')}"
        module = ModuleType(f"{user_modules.__name__}.{own_name}")
        module.__file__, module.__package__ = str(root / self.files[0]), ""
        sys.modules[module.__name__] = sys.modules[own_name] = module  # Users' pickles may have either.
        exec(compile(Path(module.__file__).read_bytes(), module.__file__, "exec"), vars(module))
        return module


@dataclass
class _Imports:
    """The modules of one version of the code. Another version's, or the caller's, may have the same names."""

    root: Path | None
    files: tuple[str, ...]
    modules: dict[str, ModuleType] = field(default_factory=dict)

    @contextmanager
    def active(self) -> Iterator[None]:
        folders = [] if self.root is None else [str(self.root), str((self.root / self.files[0]).parent)]
        displaced = {name: sys.modules.pop(name) for name in self._namesakes()}
        sys.modules.update(self.modules)
        # Python trusts a .pyc by size and whole seconds, which a quick edit leaves the same.
        before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        sys.path[:0] = folders
        importlib.invalidate_caches()
        try:
            yield
        finally:
            self.modules = {name: sys.modules[name] for name in self._namesakes()}
            sys.modules.update(displaced)
            sys.dont_write_bytecode = before
            for folder in folders:
                with suppress(ValueError):
                    sys.path.remove(folder)

    def _namesakes(self) -> list[str]:
        tops = {Path(name).stem for file in self.files for name in (file, file.partition("/")[0])}
        names = [name for name in list(sys.modules) if name.partition(".")[0] in tops]
        return [name for name in names if _is_users(sys.modules.get(name))]


_imported: dict[tuple[str, str], tuple[ModuleType, _Imports]] = {}


@contextmanager
def blamed_on(key: str, doing: str = "") -> Iterator[None]:
    """Turn a fault in the user's code into one line that says where it lies."""
    try:
        yield
    except InputError:
        raise
    except SystemExit:
        raise InputError(
            f"{key}: the code exits when it is imported. "
            f'Put its script part under `if __name__ == "__main__":`.'
        ) from None
    except Exception as error:
        frames = [
            frame for frame in traceback.extract_tb(error.__traceback__) if _is_own_file(frame.filename)
        ]
        place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        raise InputError(f"{key}: {doing}{type(error).__name__}: {first_line(error)}{place}.") from None


class _OurPackages(importlib.abc.MetaPathFinder):
    """Finds our packages where this one lies, even if a file or folder beside the user's code has the name.

    `analysis` is left to the user, whose own module may well be called that.
    """

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_ours = name in _OUR_PACKAGES and name != "analysis"
        return PathFinder.find_spec(name, [str(_HOME)]) if is_ours else None


_OURS_FIRST = _OurPackages()


def _root_and_file(where: Path) -> tuple[Path, Path]:
    if where.suffix != ".py":
        module = where.parent.joinpath(*where.name.split("."))
        package = module / "__init__.py"
        return where.parent, package if package.is_file() else Path(f"{module}.py")
    root = where.parent
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root = root.parent
    return root, where


def _with_imports(root: Path, file: Path) -> list[Path]:
    finder = modulefinder.ModuleFinder([str(root), str(file.parent)])
    parts = file.relative_to(root).with_suffix("").parts
    with suppress(SyntaxError, ValueError, ImportError, AttributeError):  # Importing it says what is wrong.
        if len(parts) > 1 and (root / parts[0] / "__init__.py").is_file():
            finder.import_hook(".".join(parts).removesuffix(".__init__"))
        else:
            finder.run_script(str(file))
    found = {Path(path) for module in finder.modules.values() if (path := vars(module)["__file__"])}
    # modulefinder cannot see into a package that has no __init__.py, so that counts as a whole.
    for name in {name.partition(".")[0] for name in finder.badmodules} - {"prunetune"} | {*parts[:-1][:1]}:
        if (root / name).is_dir() and not (root / name / "__init__.py").is_file():
            found |= set((root / name).rglob("*.py"))
    return [
        file,
        *sorted(path for path in found - {file} if path.suffix == ".py" and _is_own_file(str(path))),
    ]


def _digest(root: Path, names: tuple[str, ...] | list[str]) -> str:
    return hashlib.sha256(repr([(root / name).read_bytes() for name in names]).encode()).hexdigest()


def _is_users(module: ModuleType | None) -> bool:
    places = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
    return _is_own_file(next(filter(None, places), "<none>"))


def _is_own_file(file: str) -> bool:
    """Whether the file is the user's, and not Python's, an installed library's or ours."""
    elsewhere = [Path(importlib.__file__).parents[1], *(_HOME / name for name in _OUR_PACKAGES)]
    path = Path(file)
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return file[0] != "<" and not installed and not any(path.is_relative_to(place) for place in elsewhere)
