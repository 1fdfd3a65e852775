"""Networks in each engine, with PyTorch's optimisers, and with a sampled history."""

import numpy as np
import pytest

import asyncsim
from asyncsim.foundations import limits

torch = pytest.importorskip("torch")
from torch import nn, optim  # noqa: E402
from torch.optim import lr_scheduler  # noqa: E402

from tests.support.training import (  # noqa: E402
    CROSS_ENTROPY,
    assert_follows,
    clouds,
    network,
    normalised,
    state,
    train,
)


def penalised():
    data, model = clouds(), normalised()
    model.insert(3, nn.Dropout())

    def loss(outputs, labels):
        return CROSS_ENTROPY(outputs, labels) + 0.1 * model[0].weight.square().sum()

    return model, network(model, data, loss, holdout=10)


def test_real_workers_do_what_a_replay_of_them_does():
    model, problem = penalised()
    solver = asyncsim.TorchOptimizer(optim.Adam(model.parameters(), 0.01))
    machine, record = {"cores": 2, "reads": "consistent"}, {"trace": 30}
    real = train(problem, 30, engine="native", solver=solver, machine=machine, record=record)
    replayed = train(problem, 30, solver=solver, replay=real)
    trained = [problem.module_at(result) for result in (real, replayed)]
    torch.testing.assert_close(*map(state, trained))
    assert trained[0][1].num_batches_tracked == 30
    assert not [note for note in real.notes if "changed" in note]


@pytest.mark.full
def test_a_sweeps_points_are_runs():
    model, problem = penalised()
    optimizer = optim.SGD(model.parameters(), 0.1, momentum=0.5)
    solver = asyncsim.TorchOptimizer(optimizer, lr_scheduler.StepLR(optimizer, 3))
    tables = {"problem": problem, "solver": solver, "stop": {"updates": 9}}
    swept = asyncsim.sweep(grid={"machine.cores": [1, 3]}, jobs=1, **tables).results
    runs = [asyncsim.run(machine={"cores": cores}, **tables) for cores in (1, 3)]
    assert swept["objective"].tolist() == pytest.approx([run.objective for run in runs], rel=1e-6)


@pytest.mark.parametrize(
    "tables",
    [
        {"machine": {"cores": 4, "reads": "inconsistent", "writes": "lossy"}},
        {"machine": {"cores": 4}, "engine": "simpy"},
        {"delays": {"law": "poisson", "mean": 2}},
        *(
            {"machine": {"cores": 4}, "solver": name}
            for name in ("asgd", "ringmaster", "rennala", "fedbuff", "fedavg", "piag", "ad-psgd")
        ),
    ],
    ids=str,
)
def test_x_stays_in_single_precision_and_the_loss_falls(tables):
    data = clouds()
    result = train(network(normalised(), data), 80, record={}, **tables)
    assert result.x.dtype == np.float32 and result.objective < result.history["objective"][0]


def test_links_are_billed_four_bytes_for_a_parameter():
    machine = {"compute": 1, "topology": {"kind": "server", "latency": 0, "bandwidth": 40}}
    assert train(network(nn.Linear(4, 2), clouds()), 1, machine=machine).time == pytest.approx(3)


def test_a_long_x_is_read_as_it_was():
    class Keeping(asyncsim.Method):
        def setup(self, x, cores):
            self.pairs, self.delays = [], []

        def compute(self, x, job):
            self.pairs.append((x, x.copy()))

        def commit(self, x, result, job):
            x[-1] += job.number % 2
            self.delays.append(job.delay)

    method, machine = Keeping(), {"cores": 2, "compute": 1}
    train(network(nn.Linear(4, 2**14), clouds()), 6, solver=method, machine=machine)
    assert all(np.array_equal(*pair) and not pair[0].flags.writeable for pair in method.pairs)
    assert method.delays == [0, 0, 1, 0, 1, 0]


@pytest.mark.parametrize("keys", [{}, {"delay_rule": "drop", "delay_limit": 2}])
def test_asgd_on_a_long_x_is_the_method_as_a_user_writes_it(keys):
    class Written(asyncsim.Method):
        def compute(self, x, job):
            return job.gradient(x)

        def commit(self, x, gradient, job):
            x -= 0.1 * gradient * (job.delay <= keys.get("delay_limit", 99))

    problem = network(nn.Linear(4, 2**14), clouds())
    machine = {"cores": 4, "compute": "exponential"}
    ours, theirs = (
        train(problem, solver=s, machine=machine) for s in ({"step": 0.1} | keys, Written)
    )
    assert ours.x == pytest.approx(theirs.x, abs=1e-6)


def test_a_model_too_large_for_the_cores_is_refused_before_any_training(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 2**30)
    model, modes = nn.Linear(4, 2**16), set()
    model.register_forward_hook(lambda part, *_: modes.add(part.training))
    with pytest.raises(asyncsim.InputError, match=r"1\.25 MiB each, needs 2\.5 GiB.*at most 614"):
        asyncsim.run(problem=network(model, clouds()), machine={"cores": 2048})
    assert modes == {False}


# The history.


def large():
    data = clouds(20_000)
    return data, nn.Sequential(nn.Linear(4, 200), nn.ReLU(), nn.Linear(200, 2))


@pytest.mark.parametrize("scale", [None, 0.5])
@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_only_the_rows_between_the_first_and_the_last_are_sampled(reduction, scale):
    (data, model), plain = large(), nn.CrossEntropyLoss(reduction=reduction)
    loss = (lambda o, y: scale * plain(o, y)) if scale else plain
    problem = network(model, data, loss, batch_size=1000)
    solver = {"step": 1e-3 if reduction == "mean" else 1e-6}
    sampled, whole = (train(problem, 30, solver=solver, record=r) for r in ({}, {"every": 10}))
    assert "417 of the 20,000" in sampled.notes[0] and not whole.notes
    ours, exact = sampled.history["objective"], whole.history["objective"]
    assert ours[[0, -1]].tolist() == exact[[0, -1]].tolist() and ours[1] != exact[1]
    assert ours == pytest.approx(exact, rel=0.1)


def test_a_run_that_ends_early_or_has_a_target_ends_on_all_the_data():
    (inputs, labels), model = large()
    problem = network(model, (inputs, labels), batch_size=1000)
    stopped = train(problem, 99, record={}, callback=lambda row, x: row["updates"] > 10)
    converged = train(problem, record={}, stop={"rtol": 0.1})
    assert (stopped.status, converged.status) == ("stopped", "converged")
    for result in stopped, converged:
        trained = problem.module_at(result)
        loss = CROSS_ENTROPY(trained(inputs), labels)
        slopes = torch.autograd.grad(loss, [*trained.parameters()])
        expected = loss.item(), torch.cat([slope.ravel() for slope in slopes]).norm().item()
        assert (result.objective, result.stationarity) == pytest.approx(expected, rel=1e-4)
    assert stopped.history["updates"].tolist() == [0, 10, 20]


def test_a_sample_without_labels_is_no_divergence():
    (inputs, labels), model = large()
    labels[2:-2] = -100
    result = train(network(model, (inputs, labels), batch_size=1000), 30, record={})
    assert result.status == "budget" and np.isfinite(result.history["objective"]).all()


# PyTorch's optimisers.


def grouped(model):
    groups = [{"params": model[0].parameters(), "lr": 0.03}, {"params": model[1:].parameters()}]
    return optim.AdamW(groups, 0.01, weight_decay=0.5)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "schedule",
    [
        lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=13),
        lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda step: 1 / (1 + step)),
        lambda o: lr_scheduler.SequentialLR(
            o, [lr_scheduler.LinearLR(o), lr_scheduler.StepLR(o, 2)], [4]
        ),
    ],
)
def test_the_users_own_optimiser_and_scheduler_make_the_step(schedule):
    (inputs, labels), model = clouds(), normalised()
    model[0].bias.requires_grad_(False)
    model[3].unused = nn.Parameter(torch.ones(2))  # which weight decay must leave alone
    scheduler = schedule(optimizer := grouped(model))
    assert_follows(
        network(model, (inputs, labels)),
        model,
        lambda rows: CROSS_ENTROPY(model(inputs[rows]), labels[rows]),
        solver=asyncsim.TorchOptimizer(optimizer, scheduler),
        optimizer=optimizer,
        after_step=scheduler.step,
    )


def test_an_optimiser_can_be_made_from_keys():
    (inputs, labels), model, steps = clouds(), nn.Linear(4, 2), iter(range(1, 99))
    optimizer = optim.SGD(model.parameters(), 0.5)
    scheduler = lr_scheduler.ExponentialLR(optimizer, 0.5)
    optimizer.register_step_pre_hook(
        lambda *_: nn.utils.clip_grad_norm_(model.parameters(), 0.2) and None
    )
    solver = asyncsim.TorchOptimizer(
        optim.SGD, lambda o: lr_scheduler.ExponentialLR(o, 0.5), scheduler_every=5, clip=0.2
    )
    assert_follows(
        network(model, (inputs, labels)),
        model,
        lambda rows: CROSS_ENTROPY(model(inputs[rows]), labels[rows]),
        solver={"name": solver, "step": 0.5},
        optimizer=optimizer,
        after_step=lambda: next(steps) % 5 or scheduler.step(),
    )


def test_a_sparse_optimiser_gets_sparse_gradients():
    words, labels, model = torch.arange(60) % 7, clouds()[1], nn.Embedding(7, 2, sparse=True)
    optimizer = optim.SparseAdam(model.parameters(), 0.1)
    assert_follows(
        network(model, (words, labels)),
        model,
        lambda rows: CROSS_ENTROPY(model(words[rows]), labels[rows]),
        solver=asyncsim.TorchOptimizer(optimizer=optimizer),
        optimizer=optimizer,
    )


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        (lambda own: {}, "solver.optimizer: missing"),
        (lambda own: {"optimizer": "adam"}, "give an object of torch.optim"),
        (lambda own: {"optimizer": optim.LBFGS}, "needs a closure"),
        (lambda own: {"optimizer": own, "step": 1}, "has its own lr"),
        (lambda own: {"optimizer": optim.SGD(nn.Linear(1, 3).parameters())}, "is not in x"),
        (lambda own: {"optimizer": own, "scheduler": lr_scheduler.ReduceLROnPlateau}, "a metric"),
        (lambda own: {"optimizer": optim.SGD, "scheduler": lr_scheduler.StepLR(own, 1)}, "another"),
    ],
)
def test_a_step_that_a_server_cannot_make_is_refused(keys, complaint):
    model = nn.Linear(4, 2)
    with pytest.raises(asyncsim.InputError, match=complaint):
        solver = asyncsim.TorchOptimizer(**keys(optim.SGD(model.parameters())))
        train(network(model, clouds()), solver=solver)
