"""Pretrained models, loaded by name as a user would."""

import pytest

import asyncsim

torch = pytest.importorskip("torch")
from tests.support.training import CROSS_ENTROPY, assert_follows, network, state, train  # noqa: E402

pytestmark = pytest.mark.full


def resnet():
    transformers = pytest.importorskip("transformers")
    model = transformers.AutoModelForImageClassification.from_pretrained("microsoft/resnet-50")
    images, labels = torch.randn(12, 3, 64, 64), torch.randint(1000, (12,))
    return model, ({"pixel_values": images}, labels), lambda o, y: CROSS_ENTROPY(o.logits, y)


def minilm():
    transformers, name = (
        pytest.importorskip("transformers"),
        "sentence-transformers/all-MiniLM-L6-v2",
    )
    model = transformers.AutoModelForSequenceClassification.from_pretrained(name)
    texts = [
        f"the {thing} was {'very ' * k}{word}"
        for k, thing in enumerate(("film", "book", "meal", "trip", "song", "play"))
        for word in ("good", "bad")
    ]
    tokens = transformers.AutoTokenizer.from_pretrained(name)(
        texts, padding=True, return_tensors="pt"
    )
    tokens["labels"] = labels = torch.arange(12) % 2
    return model, (tokens, labels), lambda outputs, _: outputs.loss


@pytest.mark.parametrize(("load", "step"), [(resnet, 1e-3), (minilm, 0.1)])
def test_a_pretrained_model_follows_the_plain_loop_and_runs_on_several_cores(load, step):
    torch.manual_seed(0)
    model, (inputs, labels), loss = load()
    problem = network(model, (inputs, labels), loss, holdout=(inputs, labels), batch_size=4)
    model.train()

    def loss_on(rows):
        return loss(model(**{name: column[rows] for name, column in inputs.items()}), labels[rows])

    optimizer = torch.optim.SGD(model.parameters(), step)
    serial = assert_follows(
        problem, model, loss_on, 12, {"step": step}, size=4, updates=4, optimizer=optimizer
    )
    assert "accuracy" in serial.metrics and not serial.notes
    for engine, cores in ("sim", 4), ("native", 2):
        solver = asyncsim.TorchOptimizer(torch.optim.AdamW, step=1e-5)
        machine, record = {"cores": cores, "reads": "consistent"}, {"every": 6, "trace": 6}
        result = train(problem, 6, engine=engine, solver=solver, machine=machine, record=record)
        assert (result.status, result.updates) == ("budget", 6) and result.staleness.max > 0
        model.load_state_dict(state(problem.module_at(result)))
        model.eval()
        assert result.objective == pytest.approx(loss_on(torch.arange(12)).item(), rel=1e-4)
        assert result.objective != serial.history["objective"][0]
