"""From scores to the order in which units go: rows of (group, unit), which leave each group one unit.

Every size is a prefix of one order, so a smaller budget never gives a larger model.
"""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from trainables.surgery.groups import Group


def ascending(scores: Tensor) -> Tensor:
    """Units from the lowest score to the highest. Of two equal ones, the first goes first."""
    return scores.argsort(stable=True).cpu()  # Orders are bookkeeping, wherever the model is.


def by_layer(orders: Sequence[Tensor]) -> Tensor:
    """Interleave each group's own order, so that all lose the same share of their units."""
    shares = [(torch.arange(len(order), dtype=torch.float64) + 0.5) / len(order) for order in orders]
    return merge(orders, shares)


def even_order(groups: Sequence[Group]) -> Tensor:
    """An order for when only widths matter: all groups lose the same share, from their first unit on."""
    return by_layer([torch.arange(group.width) for group in groups])


def by_score(scores: Sequence[Tensor]) -> Tensor:
    """Rank the units of all groups together."""
    orders = [ascending(group_scores) for group_scores in scores]
    return merge(orders, [values[order].double() for values, order in zip(scores, orders, strict=True)])


def merge(orders: Sequence[Tensor], priorities: Sequence[Tensor]) -> Tensor:
    """Merge each group's own order into one, lowest priority first. A group's last unit stays."""
    if not orders:  # A model may have only whole blocks to lose.
        return torch.zeros(0, 2, dtype=torch.int64)
    rows = [
        torch.stack([torch.full_like(order, group), order], dim=1)[:-1] for group, order in enumerate(orders)
    ]
    return torch.cat(rows)[ascending(torch.cat([priority[:-1].cpu() for priority in priorities]))]


def within_groups(order: Tensor, groups: Sequence[Group]) -> list[Tensor]:
    """Each group's own order, which is what `merge` was given. The units that stay for good come last."""
    own = (order[order[:, 0] == number, 1] for number in range(len(groups)))
    return [
        torch.cat([gone, torch.ones(group.width).index_fill_(0, gone, 0).nonzero().flatten()])
        for gone, group in zip(own, groups, strict=True)
    ]


def sparing(order: Tensor, groups: Sequence[Group], widths: Sequence[int]) -> Tensor:
    """The order without the rows that would leave a group fewer units than its entry of `widths`."""
    allowed = torch.ones(len(order), dtype=torch.bool)
    for number, (group, least) in enumerate(zip(groups, widths, strict=True)):
        allowed[(order[:, 0] == number).nonzero().flatten()[max(0, group.width - least) :]] = False
    return order[allowed]


def first(order: Tensor, count: int, groups: Sequence[Group]) -> Tensor:
    """The first `count` rows, less those that would leave a group between two of its allowed widths.

    The groups of one role share their rows out evenly. One that has no rows in the order takes no part.
    """
    taken, alike = torch.arange(len(order)) < count, defaultdict(list)
    for number, group in enumerate(groups):
        if (
            count > 0
            and (group.step > 1 or group.role)
            and len(rows := (order[:, 0] == number).nonzero()[:, 0])
        ):
            alike[group.role or number].append((group, rows))
    for members in alike.values():
        gone = sum(int(taken[rows].sum()) for _, rows in members) // len(members)
        for group, rows in members:
            taken[rows] = torch.arange(len(rows)) < group.width - group.allowed_width(group.width - gone)
    return order[taken]
