"""A plain PyTorch loop, which draws the batches that one core does. Import it only with torch."""

import numpy as np
import torch
from torch import nn

import asyncsim
from asyncsim.foundations import seeds

CROSS_ENTROPY = nn.CrossEntropyLoss()


def clouds(count=60, features=4):
    """Two classes, stored one after the other."""
    torch.manual_seed(0)
    labels = (torch.arange(count) >= count // 2).long()
    return torch.randn(count, features) + 1.5 * labels[:, None], labels


def normalised(**keys):
    return nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6, **keys), nn.ReLU(), nn.Linear(6, 2))


def batches(count, size, updates):
    """With PyTorch's generator seeded as it is for each."""
    random = seeds.generator(0, "sampling/0")
    for _ in range(updates):
        rows = random.integers(count, size=size) if size < count else np.arange(count)
        torch.manual_seed(int(random.integers(2**63)))
        yield torch.from_numpy(rows)


def plain_loop(model, loss_on, count, *, size=8, updates=12, optimizer=None, after_step=None):
    """Trains the model. Returns its losses on all the data: at the start, and after each step."""
    optimizer = optimizer or torch.optim.SGD(model.parameters(), 0.1)

    def measured():
        modes = [(part, part.training) for part in model.modules()]
        model.eval()
        value = loss_on(torch.arange(count)).item()
        for part, mode in modes:
            part.training = mode
        return value

    losses = [measured()]
    for rows in batches(count, size, updates):
        optimizer.zero_grad()
        loss_on(rows).backward()
        optimizer.step()
        if after_step:
            after_step()
        losses.append(measured())
    return losses


def train(problem, updates=12, **tables):
    usual = {"solver": {"step": 0.1}, "stop": {"updates": updates}, "record": {"every": 1}}
    return asyncsim.run(problem=problem, **usual | tables)


def network(module, data, loss=CROSS_ENTROPY, **keys):
    return asyncsim.Network(module=module, loss=loss, data=data, **{"batch_size": 8} | keys)


def state(module):
    return {name: tensor.clone() for name, tensor in module.state_dict().items()}


def assert_follows(problem, model, loss_on, count=60, solver=None, **loop):
    """The run comes first, so that the loop also shows that the model was left alone."""
    before = state(model)
    result = train(problem, loop.get("updates", 12), solver=solver or {"step": 0.1})
    torch.testing.assert_close(state(model), before, rtol=0, atol=0)
    assert all(parameter.grad is None for parameter in model.parameters())
    losses = plain_loop(model, loss_on, count, **loop)
    assert abs(losses[-1] - losses[0]) > 1e-3
    np.testing.assert_allclose(result.history["objective"], losses, rtol=1e-4)
    torch.testing.assert_close(state(problem.module_at(result.x)), state(model))
    return result
