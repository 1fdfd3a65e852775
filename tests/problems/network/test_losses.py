"""The objective is the loss of all the data as one batch, however it is cut up."""

import numpy as np
import pytest

import asyncsim

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.nn import functional  # noqa: E402

from asyncsim.problems.kinds.network import trial  # noqa: E402
from tests.support.training import (  # noqa: E402
    CROSS_ENTROPY,
    assert_follows,
    clouds,
    network,
    normalised,
    state,
    train,
)

COUNT = 8193  # which is three pieces
X, Y = clouds(COUNT)
MASKED = torch.where((torch.arange(COUNT) % 3 == 0) | (Y == 1), Y, -100)
WEIGHTS = torch.tensor([1.0, 9.0])


def squares(model):
    return sum(parameter.square().sum() for parameter in model.parameters())


def by_hand(outputs, labels):
    kept = labels >= 0
    return -outputs.log_softmax(1)[kept, labels[kept]].mean()


def in_place(model):
    def loss(outputs, labels):
        total = functional.cross_entropy(outputs, labels, reduction="sum")
        total += squares(model)
        return total

    return loss


SEPARABLE = {
    "mean": lambda model: CROSS_ENTROPY,
    "weights": lambda model: nn.CrossEntropyLoss(WEIGHTS, label_smoothing=0.1),
    "sum": lambda model: nn.CrossEntropyLoss(reduction="sum"),
    "scaled sum": lambda model: lambda o, y: functional.cross_entropy(o, y, reduction="sum") / 9,
    "by hand": lambda model: by_hand,
    "penalty": lambda model: lambda o, y: functional.cross_entropy(o, y, WEIGHTS) + squares(model),
}
ENTANGLED = {
    "root": lambda model: lambda o, y: CROSS_ENTROPY(o, y).sqrt(),
    "centred": lambda model: lambda o, y: CROSS_ENTROPY(o - o.mean(0), y),
    "sum and penalty": in_place,
}


def gradient_of(model, loss):
    return torch.cat([s.ravel() for s in torch.autograd.grad(loss, [*model.parameters()])]).numpy()


@pytest.mark.parametrize("name", SEPARABLE | ENTANGLED)
def test_the_first_row_is_that_of_one_batch(name):
    model = normalised()
    loss = (SEPARABLE | ENTANGLED)[name](model)
    result = train(network(model, (X, MASKED), loss, holdout=(X, Y)), 0)
    expected = loss(model.eval()(X), MASKED)
    assert result.objective == pytest.approx(expected.item(), rel=1e-5)
    assert result.stationarity == pytest.approx(np.linalg.norm(gradient_of(model, expected)), 1e-4)
    assert result.metrics["held_out_loss"] == pytest.approx(loss(model(X), Y).item(), rel=1e-5)
    assert not result.notes


class Gathering(asyncsim.Method):
    def setup(self, x, cores):
        self.gradients = []

    def compute(self, x, job):
        return job.gradient(x)

    def commit(self, x, gradient, job):
        self.gradients.append(gradient)


def over_shards(model, loss, **keys):
    method, owners = Gathering(), np.digitize(np.arange(COUNT), [100, 4000, 4500])
    problem = network(model, (X, MASKED), loss, **{"batch_size": None, "shards": owners} | keys)
    result = train(problem, 4, solver=method, machine={"cores": 4, "compute": 1}, record={})
    return np.mean(method.gradients, axis=0), [n for n in result.notes if "shard" in n]


@pytest.mark.parametrize("shards", [{}, {"shards": {"alpha": 0.1}}, {"shards": "even"}])
@pytest.mark.parametrize("name", SEPARABLE)
def test_the_shards_gradients_average_to_the_whole(name, shards):
    model = nn.Linear(4, 2)
    loss = SEPARABLE[name](model)
    mean, notes = over_shards(model, loss, **shards)
    expected = gradient_of(model, loss(model(X), MASKED))
    assert np.linalg.norm(mean - expected) < 1e-4 * np.linalg.norm(expected) and not notes


@pytest.mark.parametrize("name", ENTANGLED)
def test_a_loss_that_shards_would_change_is_noted(name):
    model = nn.Linear(4, 2)
    assert "not known to be a weighted sum" in over_shards(model, ENTANGLED[name](model))[1][0]


def test_a_penalty_acts_however_it_names_the_parameters():
    class Variational(nn.Linear):
        def forward(self, x):
            self.divergence = super().forward(x).square().mean()
            return super().forward(x)

    def loss(outputs, labels):
        terms = squares(model), weight.abs().sum(), model.divergence
        return CROSS_ENTROPY(outputs, labels) + 0.1 * sum(terms)

    model = Variational(4, 2)
    weight, problem = model.weight, network(model, (X, Y), loss)
    assert_follows(problem, model, lambda r: loss(model(X[r]), Y[r]), COUNT, updates=4)


def test_a_loss_of_many_pieces_that_cannot_be_joined_is_noted(monkeypatch):
    class Inside(nn.Linear):
        def forward(self, x):
            return super().forward(x).square().sum()

    monkeypatch.setattr(trial, "MOST_BYTES", 2**16)
    model = Inside(4, 2)
    result = train(network(model, (X, Y), lambda total, _: total), 0)
    assert result.objective == pytest.approx(model(X).item(), rel=1e-5)
    assert "its sum over pieces" in result.notes[0]


def test_a_loss_inside_the_module_is_weighed_by_its_labels(monkeypatch):
    class Inside(nn.Linear):
        def forward(self, x, labels=None):
            return {"loss": CROSS_ENTROPY(super().forward(x), labels)}

    monkeypatch.setattr(trial, "MOST_BYTES", 2**16)
    model, data = Inside(4, 2), {"x": X, "labels": MASKED}
    result = train(network(model, data, lambda outputs, _: outputs["loss"], holdout=data), 0)
    assert result.objective == pytest.approx(model(X, MASKED)["loss"].item(), rel=1e-5)
    hits = nn.Linear.forward(model, X).argmax(1) == MASKED
    assert result.metrics["accuracy"] == pytest.approx(hits[MASKED >= 0].double().mean())
    assert not result.notes


def test_a_loss_of_all_pairs_is_not_given_more_samples_than_fit():
    def contrastive(outputs, _):
        assert len(outputs) < 20_000
        return CROSS_ENTROPY(outputs @ outputs.T, torch.arange(len(outputs)))

    result = train(network(nn.Linear(4, 2), clouds(20_000), contrastive, holdout=clouds()), 0)
    assert "mean over pieces" in result.notes[0] and "accuracy" not in result.metrics


class Tempered(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model, self.scale = model, nn.Parameter(torch.tensor(1.0))

    def forward(self, outputs, labels):
        return CROSS_ENTROPY(self.scale * outputs, labels) + 0.1 * squares(self.model)


def test_the_parameters_of_a_loss_are_trained():
    (inputs, labels), model = clouds(), nn.Linear(4, 2)
    loss = Tempered(model)
    result = assert_follows(
        network(model, (inputs, labels), loss),
        model,
        lambda rows: loss(model(inputs[rows]), labels[rows]),
        optimizer=torch.optim.SGD(loss.parameters(), 0.1),
    )
    assert result.x[10:] == pytest.approx([loss.scale.item()]) and "loss.scale" in result.notes[0]


@pytest.mark.parametrize("kind", [nn.Parameter, torch.Tensor.requires_grad_])
def test_a_parameter_outside_x_is_refused(kind):
    scale = kind(torch.ones(2))
    with pytest.raises(asyncsim.InputError, match=r"shape \(2,\) that requires a gradient"):
        train(network(nn.Linear(4, 2), clouds(), lambda o, y: CROSS_ENTROPY(scale * o, y)))
    assert scale.grad is None


def test_a_loss_may_differentiate_the_module():
    class Physical(nn.Sequential):
        def forward(self, x):
            x.requires_grad_()
            return torch.autograd.grad(super().forward(x).sum(), x, create_graph=True)[0]

    model, loss = Physical(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 1)), nn.MSELoss()
    problem = network(model, (X[:60], X[:60].cos()), loss, holdout=(X[:9], X[:9]))
    assert_follows(problem, model, lambda rows: loss(model(X[rows]), X[rows].cos()))


def test_a_loss_that_is_no_number_is_refused():
    with pytest.raises(asyncsim.InputError, match=r"problem.loss: it returned shape \(4,\)"):
        train(network(nn.Linear(4, 2), clouds(), nn.CrossEntropyLoss(reduction="none")))


def difference(outputs):
    return outputs[:, 1] - outputs[:, 0]


ONE_HOT = functional.one_hot(Y).float()
EACH = nn.CrossEntropyLoss(reduction="none")
ACCURACIES = {  # the loss, the targets, and whether the accuracy is certain
    "ignored": (CROSS_ENTROPY, MASKED, True),
    "one-hot": (CROSS_ENTROPY, ONE_HOT, True),
    "log-probabilities": (lambda o, y: functional.nll_loss(o.log_softmax(1), y), Y, True),
    "logit": (lambda o, y: nn.BCEWithLogitsLoss()(difference(o) / 99, y.float()), Y, True),
    "probability": (lambda o, y: nn.BCELoss()(difference(o).sigmoid(), y), Y.float(), True),
    "focal": (lambda o, y: (EACH(o, y) ** 2).mean(), Y, True),
    "by hand": (by_hand, Y, True),
    "hinge": (nn.MultiMarginLoss(), Y, True),
    "soft labels": (CROSS_ENTROPY, 0.8 * ONE_HOT + 0.1, False),
    "regression on 0 and 1": (lambda o, y: nn.MSELoss()(o[:, 0], y.float()), Y, False),
    "counts": (lambda o, y: ((o[:, 0] - y) ** 2 / o[:, 1].exp() + o[:, 1]).mean(), Y, False),
    "margin": (lambda o, y: CROSS_ENTROPY(o - functional.one_hot(y, 2), y), Y, False),
    "masked by hand": (lambda o, y: (EACH(o, y.clamp(0)) * (y >= 0)).mean(), MASKED, False),
    "several labels": (nn.BCEWithLogitsLoss(), ONE_HOT, False),
}


@pytest.mark.parametrize("name", ACCURACIES)
def test_accuracy_is_reported_only_where_it_is_certain(name):
    (loss, targets, is_certain), model = ACCURACIES[name], nn.Linear(4, 2)
    metrics = train(network(model, (X, targets), loss, holdout=(X, targets)), 0).metrics
    hits = (model(X).argmax(1) == Y)[MASKED >= 0 if targets is MASKED else slice(None)]
    assert metrics.get("accuracy") == (pytest.approx(hits.double().mean()) if is_certain else None)


@pytest.mark.parametrize("holdout", [0, (X[:5000], Y[:5000])])
def test_metrics_get_all_the_outputs(holdout):
    model, count = nn.Linear(4, 2), 5000 if holdout else COUNT
    metrics = {"median": lambda o, y: o[y == 1].median(), "size": lambda o, y: squares(model)}
    problem = network(model, (X, Y), holdout=holdout, metrics=metrics)
    result = train(problem, 2)
    model.load_state_dict(state(problem.module_at(result)))
    for name, metric in metrics.items():
        assert result.metrics[name] == pytest.approx(metric(model(X[:count]), Y[:count]).item())


@pytest.mark.parametrize(
    ("metrics", "complaint"),
    [({"time": max}, "has a column 'time'"), ({"a": lambda o, y: o}, "metrics.a: it returned")],
)
def test_bad_metrics_are_refused(metrics, complaint):
    with pytest.raises(asyncsim.InputError, match=complaint):
        train(network(nn.Linear(4, 2), clouds(), metrics=metrics))


def test_a_teacher_in_eval_mode_need_not_be_frozen():
    inputs, _ = clouds()
    student, teacher = nn.Linear(4, 2), nn.Linear(4, 2).eval()

    def loss(outputs, seen):
        return (outputs - teacher(seen)).square().mean()

    problem = network(student, (inputs, inputs), loss)
    assert_follows(problem, student, lambda rows: loss(student(inputs[rows]), inputs[rows]))
