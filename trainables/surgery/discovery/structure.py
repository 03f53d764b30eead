"""What can be cut, dropped or factorised in one model, under a study's conditions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from torch import nn

from trainables.layers.stack import Stack, find_stack
from trainables.outcome import NotApplicable
from trainables.runtime.batches import Inputs
from trainables.surgery.blocks.depth import why_all_blocks_stay
from trainables.surgery.blocks.uniform import tied_by_role
from trainables.surgery.discovery.factorable import Factorable, find_factorable
from trainables.surgery.discovery.search import Discovery, discover, discover_by_block
from trainables.surgery.groups import Group


@dataclass
class Structure:
    """A model's groups, blocks and factorable layers, found on first use. A driver sends them to workers."""

    # It builds the model, with all the outputs that its own `forward` gives. Nothing may write into that.
    dense: Callable[[], nn.Module]
    example: Inputs
    last_layers: list[str]  # The layers that give the outputs, which nobody expects to lose units.
    ignored: frozenset[str]
    round_to: int
    liked_step: int = 1  # The multiple of channels that the hardware likes, under a latency budget.
    uniform: bool = False
    walked: Stack | None = None  # The blocks of a language model, which is never worked on as a whole.

    @cached_property
    def discovery(self) -> Discovery:
        if self.walked:
            return discover_by_block(self.dense(), self.example, self.walked)
        return discover(self.dense(), self.example)

    @cached_property
    def groups(self) -> list[Group]:
        wanted = (group for group in self.discovery.groups if self.ignored.isdisjoint(group.producers))
        groups = [group.in_multiples_of(self.round_to).in_steps_up_to(self.liked_step) for group in wanted]
        return tied_by_role(self.dense(), self.stack, groups) if self.uniform else groups

    @cached_property
    def stack(self) -> Stack:
        if not (found := self.walked or find_stack(self.dense(), self.example)):
            raise NotApplicable("this model has no list of like blocks on tokens, as a transformer has.")
        return found

    @cached_property
    def droppable(self) -> list[int]:
        """The blocks that may go. The first stays, since the block ahead of a gap makes up for it."""
        kept = {place[0] for place in map(self.stack.place_of, self.ignored) if place}
        numbers = [number for number in range(1, self.stack.depth) if number not in kept]
        if reason := why_all_blocks_stay(self.dense(), self.stack) or (
            "" if numbers else "the first and any ignored ones stay"
        ):
            raise NotApplicable(f"no block can be dropped: {reason}.")
        return numbers

    @cached_property
    def factorable(self) -> Factorable:
        if self.uniform:
            return Factorable({}, {})
        return find_factorable(self.dense(), self.example, self.ignored)

    def with_liked_step(self, step: int) -> "Structure":
        twin = replace(self, liked_step=step)
        twin.discovery, twin.factorable = self.discovery, self.factorable
        return twin

    @property
    def is_discovered(self) -> bool:
        return "discovery" in vars(self)
