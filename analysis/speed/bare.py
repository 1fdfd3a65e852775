"""A solver's own kernel with no engine around it. Only this script reaches past the public API."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from measuring import seconds_of

from asyncsim.engines.runner import problem_of
from asyncsim.engines.setup import prepare
from asyncsim.foundations.arrays import aligned
from asyncsim.jit import Memory, Stream, entry
from asyncsim.jit.memory import memory_over
from asyncsim.scenario import load
from asyncsim.solvers.common.kernel import Kernel, KernelJob, new_tally


def _loop(kernel: Kernel, memory: Memory, job: KernelJob, blocks: np.ndarray) -> None:
    for number in range(len(blocks)):
        update = KernelJob(blocks[number], 0, number, 0, job.proposal, job.random, job.tally)
        kernel.compute(memory.state, update)
        kernel.commit(memory, update)


def bare_kernel(source: Mapping[str, Any]) -> Callable[[], float]:
    """A trial that returns seconds an update. Its blocks are drawn beforehand."""
    scenario = load(source)
    program, updates = prepare(scenario, problem_of(scenario)).program, source["stop"]["updates"]
    blocks = np.random.default_rng(0).integers(program.workload.blocks, size=updates)
    memory, random = memory_over(aligned(len(program.state))), Stream(np.zeros(1, np.uint64), 0)
    job = KernelJob(0, 0, 0, 0, np.zeros(program.proposal_size), random, new_tally())
    loop = entry(_loop).compile(program.kernel, memory, job, blocks)

    def trial() -> float:
        memory.state[:] = program.state
        return seconds_of(lambda: loop(program.kernel, memory, job, blocks)) / updates

    return trial
