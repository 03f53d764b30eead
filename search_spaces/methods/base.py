"""The base of every method's settings."""

import inspect
import re
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from search_spaces.domains import Choice, Range, Space, Value, Values, fixed
from search_spaces.sections.base import Count, Fraction, Real, Section, words_of

Kind = Literal["mask", "structured"]

OPTIMAL = "allocate each layer's share by its error."
RECOVERY: Values = {"refit": True, "scope": "optimal"}  # What a search tries second.
WITH_FACTORS: Values = RECOVERY | {"factorize": True}  # What it tries third.

UNEVEN = "Set `uniform: false`, and do without a folder that transformers loads."
_LARGEST_GROUP = 256

SETTINGS: dict[str, type["Settings"]] = {}


@dataclass(frozen=True)
class SearchContext:
    """The facts about a study that defaults and limits depend on."""

    epochs: int
    method_epochs: int
    has_budgets: bool
    has_weights: bool = False  # Whether the initial weights are trained ones.
    extended: bool = False  # Whether the default ranges go beyond the papers' own.
    sweeps: bool = False  # Whether the study is a sweep.
    uniform: bool = False  # Whether all blocks must keep equal widths, and their own layers.


class Settings(Section):
    """One trial's settings. A default is usually the paper's value, or null where the trial works it out.

    A subclass with a `method` name becomes available in study files. Its docstring and its fields'
    descriptions are what `prunetune list` prints.
    """

    method: ClassVar[str]
    produces: ClassVar[Kind] = "structured"
    extra_columns: ClassVar[tuple[str, ...]] = ()  # The `Pruned.figures` that every table has.
    own_settings: ClassVar[tuple[str, ...]] = ()  # What the method is about. A sweep varies these.
    paper_values: ClassVar[Values] = {}  # The paper's value for each setting whose default departs from it.

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        if "method" in vars(cls):
            SETTINGS[cls.method] = cls

    @classmethod
    def ranges(cls, context: SearchContext) -> Space:
        """What is searched of the published method, unless the study says otherwise."""
        return {}

    @classmethod
    def further_ranges(cls, context: SearchContext) -> Space:
        """What a study searches as well, unless it keeps to the published methods."""
        return {}

    @classmethod
    def default_ranges(cls, context: SearchContext) -> Space:
        return cls.ranges(context) | (cls.further_ranges(context) if context.extended else {})

    @classmethod
    def usual_space(cls, context: SearchContext) -> Space:
        """Each setting's default range, or else its default value."""
        space: Space = {name: fixed(value) for name, value in cls.default_values().items()}
        return space | cls.default_ranges(context)

    @classmethod
    def sweep_ranges(cls, context: SearchContext) -> Space:
        """The ranges from which a sweep takes the own settings, unless the study says otherwise."""
        return cls.ranges(replace(context, has_budgets=False))

    @classmethod
    def default_values(cls) -> Values:
        return {name: field.default for name, field in cls.model_fields.items()}

    @classmethod
    def first(cls, context: SearchContext) -> Values:
        """The settings that a search starts from."""
        return cls.default_values()

    @classmethod
    def papers_choice(cls, values: Values, context: SearchContext) -> Values:
        """The value that the paper uses or recommends for each own setting, beside the other `values`."""
        return cls.first(context)

    @classmethod
    def limits(cls, context: SearchContext) -> dict[str, tuple[int, str]]:
        """The largest value that the study allows a setting, and why."""
        return {}

    @classmethod
    def most_epochs(cls, space: Space, context: SearchContext) -> int:
        """The most epochs that a model of this method can have behind it when fine-tuning starts."""
        return context.epochs

    @classmethod
    def dense_epochs(cls, space: Space, context: SearchContext, diagnostics: bool) -> set[int]:
        """The epochs of the dense model's training that it may start from or look at, beside the last."""
        return set()

    @classmethod
    def idle(cls, values: Values) -> set[str]:
        """The settings that the others make irrelevant."""
        return set()

    @classmethod
    def in_effect(cls, values: Values) -> Values:
        """The values without the idle settings, so that equal trials look equal."""
        idle = cls.idle(values)
        return {name: value for name, value in values.items() if name not in idle}

    @classmethod
    def declared(cls) -> set[str]:
        """The settings that the user's own class declares."""
        return set()

    def shared(self, name: str) -> Value:
        """The value of a setting that many methods have. None if this one lacks it, or it is idle."""
        return None if name in self.own_settings else self.in_effect(dict(self)).get(name)

    @classmethod
    def refits_with(cls, values: Values) -> bool:
        return bool(cls.in_effect(values).get("refit"))

    def as_space(self) -> Space:
        return {name: fixed(value) for name, value in self}


def _no_count(written: Any) -> Any:
    if not isinstance(written, bool) and written != "only":
        raise ValueError(
            f"expected true, false or only, got {written!r}. The budget decides how many blocks go."
        )
    return written


def _kept_of_each(written: str) -> str:
    found = re.fullmatch(r"\s*([0-9]{1,3})\s*:\s*([0-9]{1,3})\s*", written)
    if not found or not 0 < int(found[1]) < int(found[2]) <= _LARGEST_GROUP:
        raise ValueError(
            f'write "N:M" to keep N of every M weights, as in "2:4", with M up to {_LARGEST_GROUP}. '
            f"Got {written!r}."
        )
    return f"{int(found[1])}:{int(found[2])}"


class RefitSettings(Settings):
    """The settings of a method that removes or masks trained weights, and so can be refitted."""

    refit: bool = Field(False, description="Fit the weights that remain by least squares, layer by layer.")

    @classmethod
    def further_ranges(cls, context: SearchContext) -> Space:
        scopes = words_of(cls.model_fields["scope"].annotation) if "scope" in cls.model_fields else []
        ranges: Space = {"refit": Choice((False, True))}
        return ranges | {"scope": Choice(tuple(scopes))} if scopes else ranges


class FactorizeSettings(Settings):
    """The settings of a structured method that can leave a part of the budget to low-rank factors."""

    factorize: bool = Field(
        False, description="Also split layers into two thinner ones, where that costs less."
    )

    @classmethod
    def further_ranges(cls, context: SearchContext) -> Space:
        return super().further_ranges(context) | (
            {} if context.uniform else {"factorize": Choice((False, True))}
        )

    @classmethod
    def idle(cls, values: Values) -> set[str]:
        return super().idle(values) | ({"factorize"} if values.get("kind") == "mask" else set())


class DepthSettings(FactorizeSettings):
    """The settings of a method that removes units, and can leave a part of the budget to whole blocks."""

    depth: Annotated[Literal[False, True, "only"], BeforeValidator(_no_count)] = Field(
        False,
        description="Also drop a transformer's whole blocks, where that costs less. only: cut no units.",
    )

    @classmethod
    def idle(cls, values: Values) -> set[str]:
        return super().idle(values) | ({"depth"} if values.get("kind") == "mask" else set())


class KeepSettings(Settings):
    """The settings of a method that can be asked for any size."""

    keep: Fraction | None = Field(None, description="Share of the dense model's size. Null: the budget.")

    @classmethod
    def ranges(cls, context: SearchContext) -> Space:
        return {} if context.has_budgets else {"keep": Range(0.02, 0.8, log=True)}


class PatternSettings(KeepSettings):
    """The settings of a method that can mask weights, and so can keep to a pattern."""

    pattern: Annotated[str, AfterValidator(_kept_of_each)] | None = Field(
        None, description='"N:M" keeps N of every M neighbouring inputs of each unit, whatever `keep` says.'
    )

    @classmethod
    def idle(cls, values: Values) -> set[str]:
        has_one = values.get("pattern") and "pattern" not in cls.own_settings
        return super().idle(values) | ({"keep", "scope"} if has_one else set())


class RoundSettings(DepthSettings, RefitSettings, KeepSettings):
    """The settings of a method that removes units in rounds while it trains."""

    interval: Count | None = Field(
        None, description="Epochs between rounds (E2). Null: the least that gives at most 20 rounds."
    )
    neurons_per_round: Count | None = Field(
        None, description="Units removed in a round (N). Null: as `pace` says."
    )
    pace: Literal["fraction", "count"] = Field(
        "fraction", description="Each round removes the same fraction of the survivors, or the same count."
    )
    score_batches: Count = Field(8, description="Batches on which a round scores the units. The paper: 1.")
    min_width: Annotated[Real, Field(ge=0, le=1)] = Field(
        0.5, description="No layer ends below this share of the width that an even cut leaves. The paper: 0."
    )
    scope: Literal["global", "optimal"] = Field(
        "global", description=f"Rank all units together, or {OPTIMAL}"
    )

    @classmethod
    def idle(cls, values: Values) -> set[str]:
        return {"pace"} if values["neurons_per_round"] else set()


class EpochMaskSettings(RefitSettings, PatternSettings):
    """The settings of a method that masks the dense run at some epoch. One schedule keeps them comparable."""

    produces: ClassVar[Kind] = "mask"
    own_settings: ClassVar[tuple[str, ...]] = ("epoch",)
    paper_values: ClassVar[Values] = {"finish_training": False}

    epoch: Count | None = Field(None, description="Mask the weights after this epoch. Null: the last.")
    scope: Literal["global", "layer", "optimal"] = Field(
        "global", description=f"Rank all weights together, by layer, or {OPTIMAL}"
    )
    finish_training: bool = Field(True, description="Train the remaining epochs under the mask.")

    @classmethod
    def ranges(cls, context: SearchContext) -> Space:
        epochs: Space = {"epoch": Range(1, context.epochs, whole=True)} if context.epochs else {}
        return super().ranges(context) | epochs

    @classmethod
    def first(cls, context: SearchContext) -> Values:
        return super().first(context) | {"epoch": context.epochs}

    @classmethod
    def dense_epochs(cls, space: Space, context: SearchContext, diagnostics: bool) -> set[int]:
        return {context.epochs if epoch is None else int(epoch) for epoch in space["epoch"].grid()}

    @classmethod
    def limits(cls, context: SearchContext) -> dict[str, tuple[int, str]]:
        if context.epochs == 0:
            return {"epoch": (0, "with train.epochs 0 there is no epoch to choose, so drop this key")}
        return {"epoch": (context.epochs, f"training ends after epoch {context.epochs} (train.epochs)")}


class OwnSettings(DepthSettings, RefitSettings, PatternSettings):
    """The settings of your own method, which a study file can fix or search.

    Derive a class called `Settings` from this one inside your method's class, and add a typed field with a
    default for each setting. `keep`, `scope`, `refit`, `factorize`, `depth` and `pattern` are there already.
    The method reads them as `self.settings`.
    """

    scope: Literal["layer", "global", "optimal"] = Field(
        "layer", description=f"Rank by layer, all layers together, or {OPTIMAL}"
    )

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        super().__pydantic_init_subclass__(**kwargs)
        # A `depth` or a `pattern` that the user declares may mean anything.
        shared = OwnSettings.model_fields.keys() - (cls.declared() & {"depth", "pattern"})
        cls.own_settings = tuple(name for name in cls.model_fields if name not in shared)

    @classmethod
    def declared(cls) -> set[str]:
        own = (each for each in cls.__mro__ if issubclass(each, OwnSettings) and each is not OwnSettings)
        return {name for each in own for name in inspect.get_annotations(each)}
