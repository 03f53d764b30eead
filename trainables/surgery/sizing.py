"""A model's size in the study's measure, and how much must go to meet a target."""

import copy
from bisect import bisect_left, bisect_right

import torch
from torch import Tensor, nn

from trainables.outcome import NotApplicable
from trainables.surgery.costs import Cost
from trainables.surgery.cutting import cut
from trainables.surgery.groups import Group
from trainables.surgery.masks import Prices, prunable
from trainables.surgery.ordering import by_layer, first


class Sizer:
    """Sizes are whole counts here. A share is a count over the dense model's."""

    def __init__(self, dense: nn.Module, cost: Cost, ignored: frozenset[str] = frozenset()) -> None:
        self.cost = cost
        self._groups = groups = cost.groups
        self.dense = self.size(dense)
        self._narrowest = self.dense
        if groups:
            everything = by_layer([torch.arange(group.width) for group in groups])
            self._narrowest = self.size_without(dense, groups, first(everything, len(everything), groups))
        self._prices: Prices | NotApplicable
        try:
            self._prices = self._price_weights(dense, ignored)
        except NotApplicable as reason:  # Only a method that masks is told.
            self._prices = reason.with_traceback(None)

    def size(self, model: nn.Module, masked: bool = False) -> int:
        return self.cost.of_model(model, masked)

    def allowance(self, share: float) -> int:
        """The largest size whose share is at most `share`. Not a product: 0.29 * 100 rounds down to 28."""
        return bisect_right(range(1, 2 * self.dense), share, key=lambda size: size / self.dense)

    def size_without(self, model: nn.Module, groups: list[Group], units: Tensor) -> int:
        smaller = copy.deepcopy(model)
        cut(smaller, groups, units)
        return self.size(smaller)

    def fewest_to_remove(self, model: nn.Module, groups: list[Group], order: Tensor, share: float) -> int:
        """The shortest prefix of `order` whose removal fits `share`, or all of it when none does."""

        def fits(count: int) -> bool:
            return self.size_without(model, groups, first(order, count, groups)) <= self.allowance(share)

        return bisect_left(range(len(order)), True, key=fits)

    @property
    def narrowest(self) -> int:
        """The size with the fewest units left in each group."""
        if not self._groups:
            raise NotApplicable("this model has no hidden units that can be removed safely.")
        return self._narrowest

    @property
    def prices(self) -> Prices:
        if isinstance(self._prices, NotApplicable):
            raise NotApplicable(*self._prices.args)
        return self._prices

    def _price_weights(self, dense: nn.Module, ignored: frozenset[str]) -> Prices:
        parameters, each = prunable(dense), self.cost.of_weights(dense)
        whole = {id(parameter) for layer in ignored for parameter in dense.get_submodule(layer).parameters()}
        each = {name: price for name, price in each.items() if id(parameters[name]) not in whole}
        if not each:
            raise NotApplicable("model.ignore leaves no layer to mask.")
        return Prices(
            each, self.dense - sum(price * parameters[name].numel() for name, price in each.items())
        )
