from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field

from search_spaces.domains import Range, Space, Values
from search_spaces.methods.base import RefitSettings, SearchContext
from search_spaces.sections.base import Count, Fraction, Positive, Whole

MAX_DICTIONARY_SIZE = 8192  # Its float64 Gram matrix takes 512 MiB.

_OWN_SETTINGS = {
    "rbf": {"dictionary_size", "epsilon"},
    "monomial": {"degree"},
    "tensor_train": {"degree", "snapshots", "max_tt_rank", "tt_share"},
}


def _two_names(span: str) -> str:
    names = [name.strip() for name in span.split(":")]
    if len(names) != 2 or not all(names):
        raise ValueError(f'write "first:last" with two layers\' names, such as "fc1:act3", got {span!r}.')
    return ":".join(names)


class EdmdSettings(RefitSettings):
    """Replaces a span of layers by a linear map on a dictionary of functions (Sugishita et al.)."""

    method: ClassVar[str] = "edmd"
    extra_columns: ClassVar[tuple[str, ...]] = ("span_keep",)

    dictionary: Literal["rbf", "monomial", "tensor_train"] = Field(
        "rbf", description="The functions Φ. tensor_train measures nonlinearity, and does not compress."
    )
    dictionary_size: Annotated[Whole, Field(ge=2, le=MAX_DICTIONARY_SIZE)] | None = Field(
        None,
        description="rbf: the constant, the inputs and the Gaussians together (L). "
        "Null: the most that fits the budget; without budgets, a range that suits the span.",
    )
    epsilon: Positive | None = Field(
        None, description="rbf: the Gaussians' ε. Null: 1 / the median squared distance between inputs."
    )
    degree: Annotated[Count, Field(le=16)] = Field(
        2, description="monomial: the highest total degree. tensor_train: the highest power of each input."
    )
    rank: Count | None = Field(None, description="Rank of the two factors that store A. Null: A stays whole.")
    truncation: Literal["svd", "data"] = Field(
        "data", description="Keep the leading directions of A (svd, the paper's) or of Φ(X)A (data)."
    )
    span: Annotated[str, AfterValidator(_two_names)] | None = Field(
        None, description='"first:last" layer to replace. Null: the paper\'s, widened if the budget needs it.'
    )
    snapshots: Count = Field(10_000, description="tensor_train: the most snapshot pairs to fit on (M).")
    max_tt_rank: Count = Field(256, description="tensor_train: the bound on its ranks.")
    tt_share: Fraction = Field(
        0.999, description="tensor_train: each SVD keeps this share of the sum of its singular values."
    )

    @classmethod
    def ranges(cls, context: SearchContext) -> Space:
        return {"rank": Range(2, 256, log=True, whole=True)}

    @classmethod
    def idle(cls, values: Values) -> set[str]:
        idle = set().union(*_OWN_SETTINGS.values()) - _OWN_SETTINGS[str(values["dictionary"])]
        return idle | {"truncation"} if values["rank"] is None else idle
