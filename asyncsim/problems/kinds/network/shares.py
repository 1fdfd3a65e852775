"""Weights for the shards' gradients, whose mean over the cores is then the objective's."""

import math

import numpy as np
import torch

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.problems.kinds.network.calling import loss_of
from asyncsim.problems.kinds.network.measuring import Measurer, Unjoinable
from asyncsim.problems.kinds.network.nested import tensors
from asyncsim.problems.kinds.network.samples import Samples
from asyncsim.problems.kinds.network.trial import Joining, rows_of

ROUNDING = 1e-4


def shares_of(measurer: Measurer, samples: Samples, shards: list[Ints]) -> Floats | None:
    """The numbers a for which the loss is Σ a_i loss(shard i), or None if none are known.

    With class weights or ignored labels, they are not in proportion to the shards' sizes.
    """
    found = measurer.found
    if found.joining is Joining.WEIGHTED:
        if found.is_sum:
            return np.ones(len(shards))
        pieces = (measurer.pieces(samples.only(shard), found.at_once) for shard in shards)
        divisors = np.array([sum(piece.divisor for piece in own) for own in pieces])
        return divisors / (divisors.sum() or 1.0)
    try:
        return _by_slopes(measurer, samples, shards) if found.can_join(len(samples)) else None
    except Unjoinable:
        return None


def _by_slopes(measurer: Measurer, samples: Samples, shards: list[Ints]) -> Floats | None:
    """At a shard's outputs, the slopes of the whole loss must be a_i times those of its own."""
    order, outputs, targets = measurer.joined_outputs(samples)
    leaves, places = [t for t in tensors(outputs) if t.requires_grad], np.argsort(order)

    def loss_and_slopes(rows: Ints) -> tuple[float, torch.Tensor]:
        own = rows_of((outputs, targets), rows)
        loss = loss_of(measurer.replica, *own)
        used = [tensor for tensor in tensors(own[0]) if tensor.requires_grad]
        slopes = torch.autograd.grad(loss, used, materialize_grads=True)
        return loss.item(), torch.cat([s.reshape(len(rows), -1).real.double() for s in slopes], 1)

    if not leaves:
        return None
    whole, all_slopes = loss_and_slopes(np.arange(len(samples)))
    shares, total = np.zeros(len(shards)), 0.0
    for number, shard in enumerate(shards):
        if not (wanted := all_slopes[places[shard]]).any():  # it has no labels
            continue
        loss, slopes = loss_and_slopes(places[shard])
        share = shares[number] = float((wanted * slopes).sum() / slopes.square().sum())
        if not (wanted - share * slopes).norm() <= ROUNDING * wanted.norm():
            return None
        total += share * loss
    is_mean = math.isclose(shares.sum(), 1, rel_tol=ROUNDING)
    is_sum = np.allclose(shares[shares != 0], 1, rtol=ROUNDING)
    return shares if (is_mean or is_sum) and math.isclose(total, whole, rel_tol=ROUNDING) else None
