"""What a reproduction found."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Table:
    """Figures of ours beside the paper's, already as text."""

    title: str
    headings: list[str]
    rows: list[list[str]]

    def as_markdown(self) -> str:
        lines = [self.headings, ["---"] * len(self.headings), *self.rows]
        return f"**{self.title}**\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)


@dataclass(frozen=True)
class Claim:
    """One statement of the paper, and what we measured of it."""

    text: str
    measured: str
    held: bool | None  # None when a result that it needs is missing.


@dataclass
class Findings:
    """The tables, claims and pictures of one paper, in the order in which they print."""

    tables: list[Table] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)
    pictures: dict[str, str] = field(default_factory=dict)  # SVG text by name.

    def table(self, title: str, headings: list[str], rows: Iterable[list[str]]) -> None:
        self.tables.append(Table(title, headings, list(rows)))

    def claim(
        self, text: str, values: Iterable[float], holds: Callable[[float], bool], form: str = "+.2f"
    ) -> None:
        """A claim about some figures. It held only if it holds for every one."""
        self.joint_claim(text, [(value, holds(value)) for value in values], form)

    def joint_claim(self, text: str, parts: list[tuple[float, bool]], form: str = "+.2f") -> None:
        """The same, where each figure has a condition of its own."""
        if not parts or any(math.isnan(value) for value, _ in parts):
            self.claims.append(Claim(text, "no result", None))
        else:
            measured = ", ".join(f"{value:{form}}" for value, _ in parts)
            self.claims.append(Claim(text, measured, all(holds for _, holds in parts)))

    @property
    def all_tables(self) -> list[Table]:
        words = {True: "held", False: "did not hold", None: "not judged"}
        verdicts = [[claim.text, claim.measured, words[claim.held]] for claim in self.claims]
        return [*self.tables, Table("Claims", ["claim", "measured", "verdict"], verdicts)]

    def as_markdown(self) -> str:
        pictures = [f"![{name}]({name}.svg)" for name in self.pictures]
        return "\n\n".join([*(table.as_markdown() for table in self.all_tables), *pictures]) + "\n"
