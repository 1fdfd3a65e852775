import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import asyncsim
from tests.support.transcription import regression_data


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def test_without_pytorch_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(asyncsim.InputError, match=r"asyncsim\[torch\]"):
        asyncsim.Network(module=None, loss=abs, data=None)


def test_a_linear_network_reaches_least_squares(torch):
    matrix, targets = regression_data()
    module = torch.nn.Linear(12, 1, bias=False).double()
    before, held_out = module.weight.clone(), (matrix[:5] + 1, targets[:5, None])
    data = torch.utils.data.TensorDataset(torch.tensor(matrix), torch.tensor(targets[:, None]))
    problem = asyncsim.Network(
        module=module, loss=torch.nn.MSELoss(), data=data, holdout=held_out, batch_size=40
    )
    result = asyncsim.run(problem=problem, machine={"cores": 2}, stop={"tol": 1e-9})
    assert result.x == pytest.approx(np.linalg.lstsq(matrix, targets)[0], abs=1e-7)
    errors = held_out[0] @ result.x - targets[:5]
    assert result.metrics == {"held_out_loss": pytest.approx(np.mean(errors**2))}
    assert problem.module_at(result.x).weight.tolist() == [result.x.tolist()]
    assert torch.equal(module.weight, before)


def test_dropout_and_normalisation_repeat_in_every_engine(torch):
    matrix, targets = regression_data()
    nn = torch.nn
    module = nn.Sequential(nn.Linear(12, 6), nn.BatchNorm1d(6), nn.Dropout(), nn.Linear(6, 2))
    data = matrix, (targets > 1).astype(np.int32)
    problem = asyncsim.Network(module=module, loss=nn.CrossEntropyLoss(), data=data, holdout=8)
    tables = {"problem": problem, "solver": {"step": 0.1}, "stop": {"updates": 20}}
    simulated, real = (
        asyncsim.run(**tables, engine=engine, set={"problem.batch_size": 8})
        for engine in ("sim", "native")
    )
    assert real.x == pytest.approx(simulated.x, abs=1e-6)
    assert real.objective == pytest.approx(simulated.objective, abs=1e-6)


@pytest.mark.full
def test_the_digits_are_learnt_sooner_without_a_barrier(torch, tmp_path):
    script = runpy.run_path(Path(__file__).parents[3] / "scenarios" / "digits_network.py")
    free, barrier = script["main"](tmp_path).values()
    assert free.metrics["accuracy"] > 0.93
    assert free.metrics["held_out_loss"] < barrier.metrics["held_out_loss"]


@pytest.mark.full
@pytest.mark.parametrize("pretrained", [False, True])
def test_the_guides_examples_run(torch, pretrained):
    if pretrained:
        pytest.importorskip("transformers")
    guide, namespace = Path(__file__).parents[3] / "docs" / "guides" / "pytorch.md", {}
    for example in re.findall(r"^```py\n(.*?)^```$", guide.read_text(), re.MULTILINE | re.DOTALL):
        if pretrained or "transformers" not in example:
            exec(example, namespace)
            objectives = namespace["result"].history["objective"]
            assert objectives[-1] < objectives[0]
