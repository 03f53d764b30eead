"""A model's size in the study's measure, and how much must go to meet a target."""

import copy
from bisect import bisect_left, bisect_right
from collections import Counter

import torch
from torch import Tensor, nn

from search_spaces.study import SizeMeasure
from trainables.measure import count_macs, count_params, weight_uses
from trainables.outcome import NotApplicable
from trainables.surgery.cutting import cut
from trainables.surgery.groups import Group
from trainables.surgery.masks import Prices, prunable
from trainables.surgery.ordering import by_layer, first


class Sizer:
    """Sizes are whole counts here. A share is a count over the dense model's."""

    def __init__(
        self,
        dense: nn.Module,
        example: Tensor,
        groups: list[Group],
        measure: SizeMeasure,
        ignored: frozenset[str] = frozenset(),
    ) -> None:
        self.measure = measure
        self._example = example
        self._groups = groups
        self.dense = self.size(dense)
        self._narrowest = self.dense
        if groups:
            everything = by_layer([torch.arange(group.width) for group in groups])
            self._narrowest = self.size_without(dense, groups, first(everything, len(everything), groups))
        self._prices = self._price_weights(dense, ignored)

    def size(self, model: nn.Module, masked: bool = False) -> int:
        if self.measure == "params":
            return count_params(model, masked)
        if self.measure == "macs":
            return count_macs(model, self._example, masked)
        return sum(len(model.get_parameter(f"{group.producers[0]}.weight")) for group in self._groups)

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
        if self.measure == "units":
            raise NotApplicable("a mask removes no units. Use `size: params` or `size: macs`.")
        if not self._prices.each:
            raise NotApplicable("model.ignore leaves no layer to mask.")
        return self._prices

    def _price_weights(self, dense: nn.Module, ignored: frozenset[str]) -> Prices:
        parameters = prunable(dense)
        each = dict.fromkeys(parameters, 1)
        if self.measure == "macs":
            uses: Counter[int] = Counter()  # By parameter, since layers may share one.
            for layer, count in weight_uses(dense, self._example).items():
                uses[id(dense.get_parameter(f"{layer}.weight"))] += count
            each = {name: uses[id(parameter)] for name, parameter in parameters.items()}
        whole = {id(parameter) for layer in ignored for parameter in dense.get_submodule(layer).parameters()}
        each = {name: price for name, price in each.items() if id(parameters[name]) not in whole}
        return Prices(
            each, self.dense - sum(price * parameters[name].numel() for name, price in each.items())
        )
