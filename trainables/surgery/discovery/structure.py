"""What can be cut in a task's model. It is worked out on first use, so that masks never wait for it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from torch import nn

from trainables.runtime.batches import Inputs
from trainables.surgery.discovery.search import Discovery, discover
from trainables.surgery.groups import Group


@dataclass
class Structure:
    """A model's groups, found on first use. A study finds them on the driver, and sends them to workers."""

    dense: Callable[[], nn.Module]
    example: Inputs
    last_layers: list[str]  # The layers that give the outputs, which nobody expects to lose units.
    ignored: frozenset[str]
    round_to: int
    liked_step: int = 1  # The multiple of channels that the hardware likes, under a latency budget.

    @cached_property
    def discovery(self) -> Discovery:
        return discover(self.dense(), self.example)

    @cached_property
    def groups(self) -> list[Group]:
        wanted = (group for group in self.discovery.groups if self.ignored.isdisjoint(group.producers))
        return [group.in_multiples_of(self.round_to).in_steps_up_to(self.liked_step) for group in wanted]

    def with_liked_step(self, step: int) -> "Structure":
        twin = replace(self, liked_step=step)
        twin.discovery = self.discovery
        return twin

    @property
    def is_discovered(self) -> bool:
        return "discovery" in vars(self)
