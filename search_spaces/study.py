"""The study file's schema."""

from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    InstanceOf,
    ModelWrapValidatorHandler,
    PrivateAttr,
    SerializeAsAny,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from search_spaces.errors import KeyProblem
from search_spaces.methods.base import SearchContext
from search_spaces.methods.published import SIZE_SETTINGS
from search_spaces.methods.registry import SETTINGS
from search_spaces.migrations import refuse_newer_study, upgraded_study
from search_spaces.reading.credentials import Censor, secrets_in, without_credentials, without_secrets
from search_spaces.reading.written_keys import WrittenKeys
from search_spaces.sections.base import Count, Distinct, Fraction, Listed, Section, Seed, check_name
from search_spaces.sections.conditions import (
    Conditions,
    SizeMeasure,
    is_uniform,
    usual_calibration,
    usual_method_epochs,
)
from search_spaces.sections.data import DataSpec
from search_spaces.sections.entries import Entry, earlier_epochs, most_epochs, read_entries
from search_spaces.sections.execution import Resources, Search, Tracking
from search_spaces.sections.latency import LatencyKey
from search_spaces.sections.metrics import CLASSIFICATION, LANGUAGE, TaskName, metric_name
from search_spaces.sections.model import FactorySpec, HubSpec, ModelSpec, read_model
from search_spaces.sections.recipe import FinetuningRecipe, Recipe, gentle
from search_spaces.sections.sweep import DEFAULT_BUDGETS, Sweep

DENSE = "dense"
CONTROL = "dense+finetune"


class Study(Section):
    """Everything that a study file says, with the defaults filled in.

    Its keyword arguments are the file's keys, as in `Study(model="mlp", data="digits", budgets=[0.5])`.
    `prunetune.run` takes one, and `results.study` is one. It cannot be changed.
    """

    format: Literal[3] = 3  # An older format is upgraded as it is read.
    name: Annotated[str, AfterValidator(check_name)] = "study"
    task: TaskName = CLASSIFICATION
    metric: str | None = None
    model: Annotated[SerializeAsAny[ModelSpec], BeforeValidator(read_model)]
    data: DataSpec
    train: Recipe = Field({}, validate_default=True)
    method_epochs: Count = Field(
        default_factory=lambda known: known["train"].epochs or usual_method_epochs(known["task"])
    )
    finetune: FinetuningRecipe = Field({}, validate_default=True)
    effort: Literal["own", "equal"] = "equal"
    control: bool = True
    calibration: Count = Field(default_factory=lambda known: usual_calibration(known["task"]))
    sweep: Sweep = Sweep()
    budgets: Annotated[list[Fraction], Listed, Distinct] = Field([], validate_default=True)
    size: SizeMeasure = "params"
    latency: LatencyKey = None
    trials: Count = 8
    seeds: Annotated[list[Seed], Field(min_length=1), Listed, Distinct] = [0, 1, 2]
    search: Search = Field(Search(), validate_default=True)
    methods: dict[str, InstanceOf[Entry]] = Field(None, validate_default=True)
    diagnostics: bool = True
    keep_models: Literal["selected", "all"] = "selected"
    resources: Resources = Resources()
    storage: Annotated[str, Field(min_length=1)] | None = None
    tracking: Tracking = Tracking()

    _written: WrittenKeys = PrivateAttr(WrittenKeys())

    @property
    def written_keys(self) -> WrittenKeys:
        return self._written

    @property
    def context(self) -> SearchContext:
        return _context(dict(self))

    @property
    def conditions(self) -> Conditions:
        own = {name: getattr(self, name) for name in Conditions.model_fields.keys() & Study.model_fields}
        return Conditions(
            **own,
            ignore=self.model.ignore,
            round_to=self.model.round_to,
            uniform=self.context.uniform,
            has_weights=self.context.has_weights,
            total_epochs=self.total_epochs,
            earlier_epochs=earlier_epochs(self.methods.values(), self.context, self.diagnostics),
        )

    @property
    def total_epochs(self) -> int:
        """The epochs that every model gets in all, or 0 if each method trains as its paper says."""
        if self.effort == "own":
            return 0
        needed = most_epochs(self.methods.values(), self.context) + self.finetune.epochs
        return max(needed, self.sweep.of.epochs) if self.sweep.of else needed

    @property
    def is_sweep(self) -> bool:
        """Whether the study runs a grid of each method's own settings, in place of a search."""
        return self.sweep.of is not None

    @property
    def has_control(self) -> bool:
        """Whether the control runs. Without fine-tuning, it would only repeat the dense model."""
        return self.control and self.conditions.dense_finetuning.epochs > 0

    @property
    def blind_spots(self) -> list[str]:
        """Sentences that say what the study's choice of methods leaves unknown."""
        if self.is_sweep or {"scratch", "obs", "lowrank"} & {entry.method for entry in self.methods.values()}:
            return []
        return [
            "This study has neither scratch nor obs. So it cannot tell whether pruning beats training a "
            "small network from the start, nor whether its winners beat a strong one-shot baseline."
        ]

    @property
    def censor(self) -> Censor:
        secrets = secrets_in([getattr(self.model, "args", {}), self.data.args])
        return Censor([self.storage, self.tracking.uri, *secrets], secrets)

    def budgets_of(self, label: str) -> list[float | None]:
        """The budgets at which a method runs. None leaves the size to its settings."""
        settings = SETTINGS.get(self.methods[label].method)
        if self.is_sweep and settings and SIZE_SETTINGS.intersection(settings.own_settings):
            return [None]
        return [*self.budgets] or [None]

    def resources_of(self, label: str) -> Resources:
        own = self.methods[label].resources if label in self.methods else {}
        return self.resources.model_copy(update=own)

    def with_written_keys(self, keys: WrittenKeys) -> "Study":
        (twin := self.model_copy())._written = keys
        return twin

    def as_stored(self) -> dict[str, Any]:
        """The keys as the study's own folder stores them: without the credentials in URIs."""
        stored = self.model_dump()
        for section, key in ((stored, "storage"), (stored["tracking"], "uri")):
            section[key] = section[key] and without_credentials(section[key])
        return stored

    def as_published(self) -> dict[str, Any]:
        """The keys for the report and MLflow: without credentials, secrets or the data factory's texts."""
        shown = self.as_stored()
        shown["data"]["args"] = without_secrets(self.data.args, every_text=True)
        if "args" in shown["model"]:
            shown["model"]["args"] = without_secrets(shown["model"]["args"])
        return shown

    @model_validator(mode="wrap")
    @classmethod
    def _in_todays_format(cls, given: Any, build: ModelWrapValidatorHandler["Study"]) -> "Study":
        if not isinstance(given, dict):
            return build(given)
        refuse_newer_study(given)
        study = build(given := upgraded_study(given))
        study._written = WrittenKeys.of(given)
        return study

    @field_validator("metric")
    @classmethod
    def _suits_the_task(cls, written: str | None, info: ValidationInfo) -> str | None:
        return metric_name(info.data["task"], written) if "task" in info.data else written

    @field_validator("model")
    @classmethod
    def _reads_tokens(cls, model: ModelSpec, info: ValidationInfo) -> ModelSpec:
        if info.data.get("task") == LANGUAGE and not isinstance(model, HubSpec | FactorySpec):
            raise ValueError(f"{model.name} is no language model. Name one as hf/NAME, or give a `factory`.")
        return model

    @field_validator("data")
    @classmethod
    def _holds_the_tasks_targets(cls, data: DataSpec, info: ValidationInfo) -> DataSpec:
        if "task" in info.data:
            data.require_fit_for(info.data["task"])
        return data

    @field_validator("train", mode="before")
    @classmethod
    def _gentle_for_transformers(cls, written: Any, info: ValidationInfo) -> Any:
        task = info.data.get("task")
        is_transformer = isinstance(info.data.get("model"), HubSpec) or task == LANGUAGE
        return gentle(written or {}, task) if is_transformer and isinstance(written, dict | None) else written

    @field_validator("train")
    @classmethod
    def _trains(cls, train: Recipe, info: ValidationInfo) -> Recipe:
        model = info.data.get("model")  # A factory may load weights of its own.
        if train.epochs == 0 and model and not model.has_weights and not isinstance(model, FactorySpec):
            raise KeyProblem(
                ("epochs",),
                "the dense model starts untrained, so it needs at least 1 epoch, or model.weights.",
            )
        return train

    @field_validator("budgets")
    @classmethod
    def _sizes_for_a_sweep(cls, budgets: list[float], info: ValidationInfo) -> list[float]:
        return budgets or [*DEFAULT_BUDGETS] if info.data.get("sweep", Sweep()).of else budgets

    @field_validator("search")
    @classmethod
    def _all_of_a_sweep(cls, search: Search, info: ValidationInfo) -> Search:
        """A sweep runs every point on every seed, and stops none early."""
        whole = {"sampler": "grid", "ranges": "published", "scheduler": "none", "confirm": "all"}
        return search.model_copy(update=whole) if info.data.get("sweep", Sweep()).of else search

    @field_validator("methods", mode="before")
    @classmethod
    def _read_entries(cls, written: Any, info: ValidationInfo) -> dict[str, Entry]:
        known = info.data
        if not {"control", "model", "train", "method_epochs", "sweep", "budgets", "search"} <= known.keys():
            return {}  # An earlier key is wrong, and that is the error to report.
        return read_entries(written, _context(known), (DENSE, CONTROL) if known["control"] else (DENSE,))

    @field_serializer("methods")
    def _write_entries(self, methods: dict[str, Entry]) -> dict[str, Any]:
        return {label: entry.as_written() for label, entry in methods.items()}


def _context(known: dict[str, Any]) -> SearchContext:
    epochs = known["train"].epochs
    trained = known["model"].has_weights or epochs == 0
    extended = known["search"].ranges == "extended"
    has_budgets, sweeps = bool(known["budgets"]), bool(known["sweep"].of)
    uniform = is_uniform(known["model"].uniform, known.get("task"))
    return SearchContext(epochs, known["method_epochs"], has_budgets, trained, extended, sweeps, uniform)
