"""What the model is told of each published run: its machine, and what one update touches.

Only a source's own description goes in, and never a speedup. Where it gives no pattern of nonzeros,
the features' popularity follows Zipf's law. A run with no time for one core has no set-up.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

import asyncsim
from asyncsim.problems.forms.composite import gram_workload
from asyncsim.problems.views.matrices import rows_of
from asyncsim.timing.plan import Plan
from asyncsim.timing.schedulers.compiled import CompiledScheduler
from asyncsim.timing.specs.selection import Selection
from asyncsim.timing.workload import Pattern, Workload

UPDATES, ROWS = 20_000, 2000
FOUR_SOCKETS = {"model": "xeon-e7-4830v2"}
ONE_SOCKET = {"model": "xeon-e5-2630v4", "placement": "packed"}


@dataclass(frozen=True, eq=False)
class SetUp:
    machine: dict[str, Any]
    workload: Workload = field(repr=False)
    is_sparse: bool
    partition: bool = False
    write_share: float = 1.0

    def plan(self, cores: int) -> Plan:
        return Plan(asyncsim.Machine(**self.machine, cores=cores), self.workload, 0, self.partition)

    @cache  # noqa: B019
    def rate(self, cores: int) -> float:
        """Updates a second, from the machine alone, since no solver could hold these data."""
        plan, selection = self.plan(cores), Selection(partition=self.partition)
        scheduler = CompiledScheduler(plan, selection.selector(self.workload, cores, 0))
        while (done := int(plan.journal.totals[0]["commits"])) < UPDATES:
            chunk = scheduler.advance(UPDATES - done, self.write_share * done)
        return UPDATES / chunk.events["time"][-1]


@cache
def samples(count: int, features: int, stored: float) -> Workload:
    """Each update reads one row's coordinates, and writes them."""
    pattern, lines = Pattern(features), np.ceil(features / 8)
    touched = lines
    if stored < features:
        random, ranks = np.random.default_rng(0), np.arange(1, features + 1)
        scales = np.geomspace(1, features, 400)  # the commonest features are in every row
        sizes = scales * (1 + np.log(features / scales))
        chances = np.minimum(np.interp(stored, sizes, scales) / ranks, 1)
        columns = np.repeat(random.permutation(features), random.binomial(ROWS, chances))
        rows = (np.arange(len(columns)) * 7919) % ROWS  # so that no column has a row twice
        matrix = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (ROWS, features))
        pattern, touched = rows_of(matrix).pattern(), min(stored, lines)
    streamed = (12 if stored < features else 8) * stored
    sizes = {"state_lines": lines, "data_bytes": count * streamed}
    return Workload(np.ones(ROWS), streamed, touched, touched, pattern=pattern, **sizes)


def set_ups() -> dict[str, SetUp]:
    rcv1, url = samples(697_641, 47_236, 73), samples(2_396_130, 3_231_961, 116)
    gram = replace(gram_workload(20_000), state_lines=20_000 / 8)
    # A graph's edges have two ends, so a row of its Q is taken to have ten entries.
    graph = Workload(np.ones(ROWS), 120.0, 10.0, 1.0, state_lines=561_050 / 8, data_bytes=67e6)
    found = {
        f"leblond-{name}": SetUp(FOUR_SOCKETS | {"compute": seconds}, workload, name[-1] != "e")
        for name, workload, seconds in (
            ("kromagnon-rcv1", rcv1, 2.05e-5),
            ("asaga-url", url, 3.3e-4),
            ("kromagnon-url", url, 2.15e-4),
            ("hogwild-url", url, 4.6e-4),
            ("kromagnon-covtype", samples(581_012, 54, 54), 6.5e-6),
        )
    }
    for name, workload, seconds in (("qpc", gram, 1.3e-4), ("amazon", graph, 3.86e-7)):
        for ending, keys in (("", {"writes": "lossy"}), ("-lock", {"lock": "global"})):
            machine = FOUR_SOCKETS | {"compute": seconds} | keys
            found[f"liu-{name}{ending}"] = SetUp(machine, workload, workload is graph, True)
    found["liu-table2"] = found["liu-qpc"]
    # Only RCV1's time is given, so the others' are in proportion to their entries. Half the updates
    # of dual coordinate descent are taken to change anything.
    for name, shape in {
        "news20": (16_000, 1_355_191, 455.5),
        "covtype": (500_000, 54, 11.9),
        "webspam": (280_000, 16_609_143, 3727.7),
        "rcv1": (677_399, 47_236, 73.2),
        "kddb": (19_264_097, 29_890_095, 29.4),
    }.items():
        timed = ONE_SOCKET | {"compute": 3.95e-7 * shape[2] / 73.2}
        kinds = {"wild": {"writes": "lossy"}, "atomic": {}, "lock": {"lock": "global"}}
        for kind, keys in kinds.items():
            set_up = SetUp(timed | keys, samples(*shape), name != "covtype", write_share=0.5)
            found[f"passcode-{name}-{kind}"] = set_up
    ryzen = {"model": "ryzen-7950x", "compute": 5.49e-6}
    return found | {"ryzen-replacement": SetUp(ryzen, samples(160_000, 400, 400), False)}
