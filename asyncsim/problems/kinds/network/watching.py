"""Learn what a loss means by watching which of PyTorch's own losses it calls."""

from dataclasses import dataclass
from typing import Any

import torch
from torch.nn import functional

from asyncsim.problems.kinds.network.nested import tensors

_OF_CLASSES = functional.cross_entropy, functional.nll_loss
_THRESHOLDS = {functional.binary_cross_entropy: 0.5, functional.binary_cross_entropy_with_logits: 0}
_OF_NUMBERS = functional.mse_loss, functional.l1_loss, functional.smooth_l1_loss
_KNOWN = {*_OF_CLASSES, *_THRESHOLDS, *_OF_NUMBERS, functional.huber_loss}


@dataclass
class Call:
    function: Any
    scores: Any
    targets: Any
    options: dict[str, Any]
    result: Any
    version: int
    """Of the result as it was returned, which `loss += penalty` changes."""

    @property
    def has_labels(self) -> bool:
        return self.function in _OF_CLASSES and not self.targets.is_floating_point()

    @property
    def labelled(self) -> Any:
        return self.targets != self.options.get("ignore_index", -100)

    @property
    def is_sum(self) -> bool:
        return self.options.get("reduction") == "sum"

    def divisor(self) -> float:
        """By which a mean divides its sum."""
        if not self.has_labels:
            return float(self.targets.numel())
        labels, weights = self.targets[self.labelled].long(), self.options.get("weight")
        return float(len(labels) if weights is None else weights[labels].double().sum())


class Watch(torch.overrides.TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.bytes = 0
        """In the results of all operations."""

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        if torch.is_tensor(result):
            self.bytes += result.numel() * result.element_size()
        if function in _KNOWN and len(args) == 2:
            self.calls.append(Call(function, args[0], args[1], kwargs, result, result._version))
        return result

    def behind(self, loss: Any) -> Call | None:
        """The call whose very result is the loss."""
        alike = (c for c in self.calls if c.result is loss and c.version == loss._version)
        return next(alike, None)

    def hits(self, outputs: Any, targets: Any, loss: Any, count: int) -> tuple[int, int] | None:
        """How many labels were predicted, and of how many. None unless that is certain."""
        calls = [call for call in self.calls if call.function in (*_OF_CLASSES, *_THRESHOLDS)]
        if not self.calls:
            return _hits_by_slopes(outputs, targets, loss)
        if len(calls) != 1 or _is_masked_later(call := calls[0], loss):
            return None
        return (
            _class_hits(call, outputs) if call.function in _OF_CLASSES else _sign_hits(call, count)
        )


def _class_hits(call: Call, outputs: Any) -> tuple[int, int] | None:
    scores, labels = call.scores.detach(), call.targets
    if scores.ndim < 2 or scores.shape[1] < 2:
        return None
    if not call.has_labels and not ((labels == 0) | (labels == 1)).all():
        return None
    predicted = scores.argmax(1, keepdim=True)
    alike = [own.detach() for own in tensors(outputs) if own.shape == scores.shape]
    if alike and not any((o.gather(1, predicted) >= o.amax(1, True) - 1e-5).all() for o in alike):
        return None  # the loss has shifted the scores, as by a margin
    if not call.has_labels:
        is_one_hot = (labels.sum(1) == 1).all()
        return (int(labels.gather(1, predicted).sum()), predicted.numel()) if is_one_hot else None
    if not alike and torch.equal(labels.long(), torch.arange(len(labels))):
        return None  # the classes are the batch's own samples, as in a contrastive loss
    return int((predicted.squeeze(1) == labels)[call.labelled].sum()), int(call.labelled.sum())


def _sign_hits(call: Call, count: int) -> tuple[int, int] | None:
    labels, weights = call.targets, call.options.get("weight")
    is_masked = weights is not None and not weights.all()
    if labels.numel() != count or is_masked or not ((labels == 0) | (labels == 1)).all():
        return None
    return int(((call.scores > _THRESHOLDS[call.function]) == labels).sum()), count


def _is_masked_later(call: Call, loss: Any) -> bool:
    """Whether the loss leaves out some samples' terms, whose labels may then be only padding."""
    if not call.result.ndim:
        return False
    slopes = _slopes(loss, call.result)
    return slopes is None or bool(((slopes == 0) & (call.result > 1e-3)).any())


def _hits_by_slopes(outputs: Any, labels: Any, loss: Any) -> tuple[int, int] | None:
    """A loss that is written out is of classes if it raises only the score of each one's label."""
    if not (torch.is_tensor(outputs) and torch.is_tensor(labels)) or labels.is_floating_point():
        return None
    if outputs.ndim != 2 or outputs.shape[1] < 2 or labels.shape != outputs.shape[:1]:
        return None
    if (slopes := _slopes(loss, outputs)) is None or not slopes.any():
        return None
    is_label = labels[:, None] == torch.arange(outputs.shape[1])
    rounding = 1e-5 * slopes.abs().max()
    if not is_label.any(1).all() or (torch.where(is_label, slopes, -slopes) > rounding).any():
        return None
    return int((outputs.argmax(1) == labels).sum()), len(labels)


def _slopes(loss: Any, tensor: Any) -> Any:
    if not (loss.requires_grad and tensor.requires_grad):
        return None
    return torch.autograd.grad(loss, tensor, retain_graph=True, allow_unused=True)[0]
