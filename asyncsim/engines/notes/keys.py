"""Notes on keys outside [machine] and [selection] that a run could not follow as given."""

from collections.abc import Iterator

from asyncsim.engines.base import Engine
from asyncsim.engines.monitor import Monitor
from asyncsim.engines.setup import Setup, remedy_for_sampling
from asyncsim.methods.adapter import is_method
from asyncsim.problems.keys.sharded import Sharded


def on_sampling(setup: Setup) -> Iterator[str]:
    """Only methods in plain Python obey `batch_size` and `shards`."""
    spec, solver = setup.scenario.problem, setup.scenario.solver
    if not isinstance(spec, Sharded):
        return
    if is_method(solver):
        if spec.shards and setup.scenario.delays:
            yield "problem.shards has no effect, since [delays] has one core; use [machine]."
        else:
            yield from setup.problem.sampling.notes(setup.machine.cores)  # type: ignore[attr-defined]
        return
    remedy = remedy_for_sampling(setup.problem)
    if spec.shards:
        yield f"problem.shards is unused by {solver.name}; {remedy}."
    if spec.batch_size:
        has_own = not isinstance(getattr(solver, "batch", False), bool)
        remedy = "set solver.batch in its place" if has_own else remedy
        yield f"problem.batch_size = {spec.batch_size} is unused by {solver.name}; {remedy}."


def unheeded(
    setup: Setup, name: str, engine: Engine, monitor: Monitor, status: str
) -> Iterator[str]:
    scenario, updates = setup.scenario, engine.updates
    stop, every = scenario.stop, scenario.record.every
    if scenario.stretch is not None and name != "paced":
        yield f"stretch has no effect on the {name} engine; remove it, or use the paced engine."
    own = type(scenario.problem).model_fields.get("start")  # a Function must have one
    if (
        scenario.start
        and own
        and not own.is_required()
        and vars(scenario.problem)["start"] != own.default
    ):
        yield "problem.start has no effect, since the scenario has a start of its own; remove one."
    if stop.passes and monitor.counts_no_passes:
        yield (
            "stop.passes has no effect, since the solver counts no gradients; "
            "call job.charge in its kernel, or set stop.updates."
        )
    if every and every < min(engine.least_stride, updates) and setup.machine.cores > 1:
        yield (
            f"record.every = {every:,} pauses the workers so often that time and staleness are "
            f"not those of a free run; raise it to {engine.least_stride:,}, or remove it."
        )
    if scenario.replay and status == "budget" and updates == scenario.replay.updates:
        asked = stop.has_target or stop.passes or stop.time or stop.updates
        if asked and stop.updates != updates:
            yield (
                f"The recording ended after {updates:,} updates, before [stop] was met; "
                "record a longer run, with a larger record.trace."
            )
