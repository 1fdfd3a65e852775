"""Train one network in one way, and print the seconds, the peak megabytes and the last loss.

python analysis/speed/training.py dense|conv asyncsim|heapq

The time is from the untrained module to the trained one, without imports. The memory is the whole
process's, and the loop's process imports no asyncsim.
"""

import heapq
import json
import re
import sys
from pathlib import Path
from time import perf_counter

import numpy as np
import torch
from torch import nn

SAMPLES, BATCH, CORES, STEP = 10_000, 32, 64, 0.002
UPDATES = 10 * SAMPLES // BATCH
LOSS = nn.CrossEntropyLoss()


def dense() -> nn.Module:
    hidden = nn.Linear(784, 1080), nn.ReLU(), nn.Linear(1080, 1080), nn.ReLU()
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(1080, 10))


def conv() -> nn.Module:
    def stage(before: int, after: int) -> tuple[nn.Module, ...]:
        return nn.Conv2d(before, after, 3), nn.BatchNorm2d(after), nn.ReLU(), nn.MaxPool2d(2)

    return nn.Sequential(*stage(1, 16), *stage(16, 32), nn.Flatten(), nn.Linear(800, 10))


def with_asyncsim(model: nn.Module, images: torch.Tensor, labels: torch.Tensor) -> nn.Module:
    import asyncsim

    problem = asyncsim.Network(module=model, loss=LOSS, data=(images, labels), batch_size=BATCH)
    result = asyncsim.run(
        problem=problem,
        solver={"step": STEP},
        machine={"cores": CORES, "compute": "exponential"},
        stop={"updates": UPDATES},
    )
    return problem.module_at(result)


def with_heapq(model: nn.Module, images: torch.Tensor, labels: torch.Tensor) -> nn.Module:
    random, parameters = np.random.default_rng(0), list(model.parameters())

    def job(core: int, now: float) -> tuple:
        rows = torch.randint(SAMPLES, (BATCH,))
        gradient = torch.autograd.grad(LOSS(model(images[rows]), labels[rows]), parameters)
        return now + random.exponential(), core, gradient

    jobs = sorted(job(core, 0.0) for core in range(CORES))
    for _ in range(UPDATES):
        now, core, gradient = heapq.heappop(jobs)
        with torch.no_grad():
            for parameter, slope in zip(parameters, gradient, strict=True):
                parameter.sub_(slope, alpha=STEP)
        heapq.heappush(jobs, job(core, now))
    return model.eval()


def peak_megabytes() -> float:
    """Linux's `ru_maxrss` would start from the parent's."""
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1e3
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main(model_name: str, way: str) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    labels, images = torch.randint(10, (SAMPLES,)), torch.randn(SAMPLES, 1, 28, 28)
    for label, pattern in enumerate(torch.randn(10, 1, 28, 28)):
        images[labels == label] += 0.2 * pattern
    model = {"dense": dense, "conv": conv}[model_name]()
    if way == "asyncsim":
        from asyncsim import Network, run  # noqa: F401
    began = perf_counter()
    trained = {"asyncsim": with_asyncsim, "heapq": with_heapq}[way](model, images, labels)
    seconds, peak = perf_counter() - began, peak_megabytes()
    print(json.dumps([seconds, peak, LOSS(trained(images[:256]), labels[:256]).item()]))


if __name__ == "__main__":
    main(*sys.argv[1:])
