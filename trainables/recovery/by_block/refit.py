"""The refit of a language model: the dense and the pruned stream pass the blocks side by side.

A layer that adds to the stream is fitted to give the dense stream from the pruned one, and so also makes up
for all that came before it. Any other layer only makes up for its own masked weights.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from trainables.layers.copying import load_into
from trainables.layers.number_types import wide
from trainables.recovery.by_block.walk import BlockInHand, Walk
from trainables.recovery.calibration import ridge
from trainables.recovery.calibration.moments import MomentSums
from trainables.recovery.calibration.readers import set_weights
from trainables.recovery.calibration.recording import Replay
from trainables.recovery.calibration.stage import Calibration
from trainables.recovery.refit.layer_fit import first_guess, fit_layer
from trainables.recovery.steps import Damage, Mended
from trainables.runtime.progress import tracked
from trainables.surgery.whole_layers import notes_by_reason
from trainables.task import Task

Targets = list[tuple[Tensor, Tensor]]  # For each batch: what a layer should give, and its rows' weights.


@dataclass(frozen=True)
class BlockRefit:
    """The step that mends weighted layers, as `Refit` does for a model that is worked on as a whole."""

    calibration: Calibration
    task: Task
    only_the_hurt: bool = False

    @torch.no_grad()
    def mend(self, model: nn.Module, damage: Damage, mended: frozenset[str]) -> Mended:
        dense, stack = self.calibration.dense(), self.task.structure.stack
        walk = Walk(self.task, self.calibration.seed, dense)
        changed = [place[0] for place in map(stack.place_of, damage.changed) if place]
        numbers, wanted, fitted = walk.numbers(model), walk.streams(dense), set[str]()
        streams: list[Tensor] = []  # The pruned model's, once they differ from the `wanted` ones.
        for number, following in tracked(
            [*zip(numbers, [*numbers[1:], stack.depth], strict=True)], "refitting"
        ):
            if self.only_the_hurt and number > max(changed):
                break
            stands_for = [each for each in walk.numbers(dense) if number <= each < following]
            if number < min(changed):
                _dense_pass(walk, dense, stands_for, wanted, {})
                continue
            streams = streams or [*wanted]
            with walk.in_hand(model, number) as hand:
                names = self._to_fit(hand, model, damage)
                with_sum = {damage.dense_name(name): bool(hand.readers[name].shortcut) for name in names}
                found = _dense_pass(walk, dense, stands_for, wanted, with_sum)
                targets = {
                    name: found.pop(own) for name in names if (own := damage.dense_name(name)) in found
                }
                fitted |= self._fit_block(walk, hand, streams, targets, model, damage)
                load_into(stack.blocks(model)[number], hand.block.state_dict())
        left = sorted(damage.hurt - fitted - damage.second_factors.keys())
        notes = notes_by_reason("not refitted", dict.fromkeys(left, "it is frozen, or no plain layer"))
        return Mended(frozenset(fitted), tuple(notes))

    def _may_change(self, name: str, model: nn.Module, damage: Damage) -> bool:
        is_free = name in damage.hurt or not (self.only_the_hurt or name in self.task.ignored)
        is_known = damage.dense_name(name) in self.calibration
        return is_free and is_known and model.get_parameter(f"{name}.weight").requires_grad

    def _to_fit(self, hand: BlockInHand, model: nn.Module, damage: Damage) -> list[str]:
        """The layers that have lost inputs, and those that add to the stream last or have changed."""
        adding = [name for name, reader in hand.readers.items() if reader.shortcut]
        chosen = {*damage.kept_inputs, *damage.ahead_of_gaps, *adding[-1:], *damage.hurt.intersection(adding)}
        return [name for name in hand.readers if name in chosen and self._may_change(name, model, damage)]

    def _fit_block(
        self,
        walk: Walk,
        hand: BlockInHand,
        streams: list[Tensor],
        targets: dict[str, Targets],
        model: nn.Module,
        damage: Damage,
    ) -> set[str]:
        """Fit the block's layers in turn, and move the streams past it. Returns the layers' names."""
        replays, fitted = [hand.started(streams.pop(0)) for _ in range(len(streams))], set()
        for name, reader in hand.readers.items():
            if name in targets:
                sums = _sums(walk, hand, replays, name, targets.pop(name))
                guess = first_guess(name, reader.layer, damage, self.calibration)
                fit_layer(name, reader, sums, guess, damage, ridge.USUAL_RIDGE)
            elif f"{name}.weight" in damage.masks and self._may_change(name, model, damage):
                set_weights(reader.layer, first_guess(name, reader.layer, damage, self.calibration))
            else:
                continue
            fitted.add(name)
        streams += [hand.finished(replays.pop(0)) for _ in range(len(replays))]
        return fitted


def _dense_pass(
    walk: Walk, dense: nn.Module, numbers: list[int], streams: list[Tensor], with_sum: Mapping[str, bool]
) -> dict[str, Targets]:
    """Move the streams past these blocks. Returns the named layers' outputs, or the sums that they join."""
    targets: dict[str, Targets] = {}
    for number in numbers:
        with walk.in_hand(dense, number) as hand:
            names = [
                n for n, each in hand.readers.items() if n in with_sum and (each.shortcut or not with_sum[n])
            ]
            for batch, stream in enumerate(streams):
                streams[batch], seen = hand.passed(stream, names)
                for name, each in seen.items():
                    wanted = each.total if with_sum[name] else wide(each.z)
                    targets.setdefault(name, []).append((wanted, each.weights))
    return targets


def _sums(
    walk: Walk, hand: BlockInHand, replays: list[Replay], name: str, targets: Targets
) -> tuple[MomentSums, MomentSums]:
    """A layer's sums over the rows that are fitted, and over those that are held out."""
    sums, bias = (MomentSums(), MomentSums()), hand.readers[name].layer.bias
    for batch, replay in enumerate(replays):
        (x, shortcut), (y, weights) = hand.arriving(replay, name), targets.pop(0)
        for part in (shortcut, bias):
            y = y if part is None else y - part
        sums[walk.is_held_out(batch)].add(x[None], y[None], weights)
    return sums
