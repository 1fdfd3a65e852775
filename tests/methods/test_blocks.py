"""Methods of blocks, beside the compiled solver that takes the same steps."""

import numpy as np
import pytest

import asyncsim
from tests.support.plain import HESSIAN, Descent, bowl, gradient, run
from tests.support.schedules import quadratic

STEP = 0.3


class Proximal(asyncsim.Method):
    updates_blocks = True

    def setup(self, x, cores):
        self.blocks = []

    def compute(self, x, job):
        return job.block_gradient(x)

    def commit(self, x, slope, job):
        x[job.block] = job.prox(x[job.block] - STEP * slope, STEP)
        self.blocks.append((job.block.start, job.block.stop))


RACING = {"cores": 3, "compute": "exponential", "reads": "inconsistent"}
TABLES = [
    *({"machine": RACING, "selection": rule} for rule in ("lipschitz", "cyclic", "shuffled")),
    {"machine": RACING, "selection": {"rule": "poisson", "rates": [1, 3], "partition": True}},
    {"machine": RACING | {"lock": "block"}},
    {"machine": RACING | {"torn": True}, "engine": "simpy"},
    {"machine": RACING | {"writes": "lossy", "write_share": 0.4}},
    {"machine": {"cores": 3}},
    {"machine": {"cores": 3, "compute": 1, "topology": {"kind": "ring", "latency": 2}}},
    {"delays": {"law": "uniform", "high": 5, "per_block": True}},
    {"delays": {"law": "poisson", "mean": 2, "scale_by_block": [1, 3]}, "selection": "poisson"},
]


@pytest.mark.parametrize("tables", TABLES)
def test_a_block_method_gives_the_iterates_of_asyspcd(tables):
    tables = tables | {"problem": quadratic(6), "updates": 150}
    ours, compiled = run(Proximal, **tables), run({"name": "asyspcd", "step": STEP}, **tables)
    np.testing.assert_array_equal(ours.trace.events, compiled.trace.events)
    np.testing.assert_allclose(ours.x, compiled.x, atol=1e-12)
    assert asyncsim.audit(ours).findings == asyncsim.audit(compiled).findings
    again = run(Proximal, 150, problem=quadratic(6), replay=compiled)
    np.testing.assert_allclose(again.x, compiled.x, atol=1e-12)


def test_it_does_on_a_lasso():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(30, 8))
    matrix *= 30**0.5 / np.linalg.norm(matrix, axis=0)  # so that every constant is 1
    lasso = asyncsim.Lasso(data=(matrix, matrix[:, 0] + random.normal(size=30)), lam=0.2)
    tables = {"problem": lasso, "machine": RACING}
    ours, compiled = run(Proximal, **tables), run({"name": "asyspcd", "step": STEP}, **tables)
    np.testing.assert_allclose(ours.x, compiled.x, atol=1e-12)
    assert 0 < np.count_nonzero(ours.x) < 8


@pytest.mark.parametrize(
    ("blocks", "slices"),
    [(None, [(0, 1), (1, 2), (2, 3)]), (2, [(0, 2), (2, 3)]), ([1, 2], [(0, 1), (1, 3)])],
)
def test_a_function_is_cut_as_it_says(blocks, slices):
    tables = {"updates": 4 * len(slices), "selection": "cyclic"}
    cut = run(method := Proximal(), problem=bowl(blocks=blocks), **tables)
    own = bowl(blocks=blocks, block_gradient=lambda x, block: 2 * gradient(x)[block])
    assert (method.blocks, cut.passes) == (4 * slices, 4)
    doubled = bowl(blocks=blocks, gradient=lambda x: 2 * gradient(x))
    assert np.array_equal(*(run(Proximal, problem=p, **tables).x for p in (own, doubled)))


def test_the_blocks_of_a_matrix_are_its_rows():
    matrix = asyncsim.Function(
        start=np.ones((3, 2)), objective=lambda x: (x * x).sum() / 2, gradient=lambda x: x
    )
    result = run(Proximal, 2, problem=matrix, selection="cyclic")
    assert result.x.tolist() == [[1 - STEP] * 2, [1 - STEP] * 2, [1, 1]]


def test_a_functions_blocks_are_weighed_by_their_curvature():
    result = run(Proximal, 6000, selection="lipschitz")
    shares = np.bincount(result.trace.updates["block"]) / 6000
    assert shares == pytest.approx(HESSIAN.diagonal() / HESSIAN.trace(), abs=0.025)


def test_the_audit_does_not_judge_blocks_that_nobody_chose():
    audit = asyncsim.audit(run(Descent, 300, machine={"cores": 4}))
    assert (audit.uniform, audit.independent, audit.memoryless) == (None, None, None)
    assert {f.holds for f in audit.findings if "block" in f.assumption} == {None}


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"blocks": 4}, "blocks = 4: x has a length of 3"),
        ({"blocks": [1, 1]}, "add up to 2"),
        ({"prox": lambda x, step: x / max(np.linalg.norm(x), 1)}, "ties it to the others"),
        ({"blocks": [3, 0]}, "a list of their widths"),
        ({"block_gradient": lambda x, block: x}, r"return that of x\[block\]"),
    ],
)
def test_bad_blocks_are_refused(keys, complaint):
    with pytest.raises(asyncsim.InputError, match=complaint):
        run(Proximal, problem=bowl(**keys))


def test_a_method_that_forgets_to_ask_for_blocks_is_told():
    class Forgetful(Proximal):
        updates_blocks = False

    with pytest.raises(asyncsim.InputError, match="updates_blocks = True"):
        run(Forgetful)


@pytest.mark.full
@pytest.mark.parametrize("engine", ["native", "paced"])
def test_real_workers_take_blocks_under_their_locks(engine):
    tables = {"machine": {"cores": 2, "lock": "block"}, "record": {"trace": 60}}
    real = run(Proximal, 60, engine=engine, **tables)
    assert set(real.trace.updates["block"]) == {0, 1, 2}
    assert np.array_equal(run(Proximal, 60, replay=real).x, real.x)
