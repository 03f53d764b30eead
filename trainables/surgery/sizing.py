"""A model's size in the study's measure, and how much must go to meet a target."""

import copy
from bisect import bisect_left, bisect_right
from collections.abc import Collection
from functools import cached_property

from torch import Tensor, nn

from search_spaces.methods.base import UNEVEN
from trainables.layers.visits import is_causal_lm
from trainables.outcome import NotApplicable
from trainables.surgery.costs import Cost
from trainables.surgery.cutting import cut, cut_for_now
from trainables.surgery.groups import Group
from trainables.surgery.masks import Prices, is_weight, prunable
from trainables.surgery.ordering import even_order, first
from trainables.surgery.ranks import most_saved


class Sizer:
    """Measures models in whole counts. `share` turns one into what a budget is compared with."""

    def __init__(self, dense: nn.Module, cost: Cost) -> None:
        self.cost, self._of_dropped = cost, 0
        self.dense = self.size(dense)
        tables = {each.weight for each in dense.modules() if isinstance(each, nn.Embedding | nn.EmbeddingBag)}
        maskable = {
            each
            for name, each in prunable(dense).items()
            if name.rpartition(".")[0] not in cost.structure.ignored
        }
        self._embedded = sum(each.numel() for each in tables - maskable)
        self._prices: Prices | NotApplicable
        try:
            self._prices = self._price_weights(dense, cost.structure.ignored)
        except NotApplicable as reason:  # Only a method that masks is told.
            self._prices = reason.with_traceback(None)

    def size(self, model: nn.Module, masked: bool = False) -> int:
        return self.cost.of_model(model, masked) - self._of_dropped

    def without_blocks(self, model: nn.Module, blocks: Collection[int]) -> "Sizer":
        """A sizer that counts the model as if these blocks had gone. They must lose no units meanwhile."""
        if not blocks:
            return self
        twin, whole = copy.copy(self), self.size(model)
        with self.cost.structure.stack.skipping(model, dict.fromkeys(blocks)):
            twin._of_dropped = whole - self.size(model)
        return twin

    def share(self, size: int) -> float:
        return self.cost.share(size, self.dense)

    def allowance(self, share: float) -> int:
        """The largest size within `share`. It is searched for, since 0.29 * 100 would round down to 28."""
        return bisect_right(range(1, 2 * self.dense), share, key=self.share)

    def embeddings_rule_out(self, share: float) -> list[str]:
        """A note for the user if the embeddings, which no method prunes, alone exceed the budget."""
        if self.cost.name != "params" or self._embedded < max(self.allowance(share), 1):
            return []
        return [
            f"The embeddings alone are {self._embedded / self.dense:.1%} of the parameters, and no method "
            f"prunes them, so they rule out a budget of {share:g}. Try `size: macs`, where they are free."
        ]

    def size_without(self, model: nn.Module, groups: list[Group], units: Tensor) -> int:
        with cut_for_now(model, groups, units, shapes_only=is_causal_lm(model)):
            return self.size(model)

    def fewest_to_remove(self, model: nn.Module, groups: list[Group], order: Tensor, share: float) -> int:
        """The shortest prefix of `order` whose removal fits `share`, or all of it when none does."""

        def fits(count: int) -> bool:
            return self.size_without(model, groups, first(order, count, groups)) <= self.allowance(share)

        return bisect_left(range(len(order)), True, key=fits)

    def surplus(self, model: nn.Module, groups: list[Group], order: Tensor, share: float) -> Tensor:
        """The first units of `order`, without which the model just fits."""
        return first(order, self.fewest_to_remove(model, groups, order, share), groups)

    @cached_property
    def narrowest(self) -> int:
        """The size with the fewest units left in each group."""
        return self.size(self._narrowest_model())

    @cached_property
    def narrowest_with_factors(self) -> int:
        """The size with the fewest units left in each group, and the lowest rank in each layer."""
        model = self._narrowest_model()
        return self.size(model) - sum(most_saved(model, self.cost).values())

    def shallowest(self, with_units: bool) -> int:
        """The size without any block that can go, and perhaps with the fewest units in the others too."""
        structure = self.cost.structure
        model = self._narrowest_model() if with_units and structure.groups else structure.dense()
        return self.without_blocks(model, structure.droppable).size(model)

    @cached_property
    def most_saved_by_factors(self) -> dict[str, int]:
        """What each layer of the dense model saves at its lowest rank."""
        return most_saved(self.cost.structure.dense(), self.cost)

    def _narrowest_model(self) -> nn.Module:
        if not (groups := self.cost.structure.groups):
            remedy = f" {UNEVEN}" * self.cost.structure.uniform
            raise NotApplicable(f"this model has no hidden units that can be removed safely.{remedy}")
        model, everything = self.cost.structure.dense(), even_order(groups)
        cut(model, groups, first(everything, len(everything), groups))
        return model

    @property
    def prices(self) -> Prices:
        if isinstance(self._prices, NotApplicable):
            raise NotApplicable(*self._prices.args)
        return self._prices

    def _price_weights(self, dense: nn.Module, ignored: frozenset[str]) -> Prices:
        parameters, each = prunable(dense), self.cost.of_weights(dense)
        whole = {id(parameter) for layer in ignored for parameter in dense.get_submodule(layer).parameters()}
        if all(id(parameter) in whole for parameter in parameters.values()):
            raise NotApplicable("model.ignore leaves no layer to mask.")
        masked = {
            name: each[name]
            for name, parameter in parameters.items()
            if id(parameter) not in whole and (each[name] or not is_weight(name))
        }
        if not any(masked.values()):
            raise NotApplicable(f"no mask would lower this model's {self.cost.name}.")
        return Prices(
            masked, self.dense - sum(price * parameters[name].numel() for name, price in masked.items())
        )
