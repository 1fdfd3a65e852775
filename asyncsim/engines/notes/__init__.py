"""The notes on a run. A problem or a solver adds those on its own keys, where it declares them."""

from asyncsim.engines.base import Engine, Recording
from asyncsim.engines.monitor import Monitor
from asyncsim.engines.notes.keys import on_sampling, unheeded
from asyncsim.engines.notes.machine_keys import notes_on_keys, notes_on_model
from asyncsim.engines.notes.verdict import verdict
from asyncsim.engines.setup import Setup


def notes_on(
    setup: Setup, name: str, engine: Engine, recording: Recording, monitor: Monitor, status: str
) -> list[str]:
    """`name` is the engine's."""
    scenario, program, replay = setup.scenario, setup.program, setup.scenario.replay
    return [
        *setup.problem.notes,
        *program.notes,
        *notes_on_keys(scenario, setup.selection, program, name in ("sim", "simpy")),
        *notes_on_model(setup.machine, recording.keys_obeyed),
        *on_sampling(setup),
        *(replay.notes_for(program.workload, setup.selection) if replay else ()),
        *recording.notes,
        *verdict(setup, monitor, status),
        *unheeded(setup, name, engine, monitor, status),
    ]
