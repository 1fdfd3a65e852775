"""On one core, a module is trained as a plain loop trains it."""

import copy
import pickle
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest

import asyncsim
from asyncsim.usercode import pickling

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.utils.checkpoint import checkpoint  # noqa: E402

from tests.support.training import (  # noqa: E402
    CROSS_ENTROPY,
    assert_follows,
    batches,
    clouds,
    network,
    normalised,
    plain_loop,
    state,
    train,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*deprecated")


def between(layer):
    return nn.Sequential(nn.Linear(4, 6), layer, nn.Tanh(), nn.Linear(6, 2))


def wrapped():
    model = normalised()
    inner = model.forward
    model.forward = lambda x: 2 * inner(x)
    return model


def frozen():
    model = normalised()
    model[0].requires_grad_(False)
    model[1].eval()
    return model


def tied():
    first, second = nn.Linear(4, 4), nn.Linear(4, 4)
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second)


def pruned():
    from torch.nn.utils import prune

    model = between(nn.Identity())
    prune.l1_unstructured(model[0], "weight", 0.5)
    return model


def masked_gradient():
    model = between(nn.Identity())
    model[0].weight.register_hook(lambda slope: slope.tril())
    return model


def hooked():
    model = between(nn.Identity())
    model[0].register_forward_hook(lambda layer, given, out: out + model[0].bias)
    return model


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head, self.unused = nn.LSTM(2, 3), nn.Linear(3, 2), nn.Linear(1, 1)

    def forward(self, x):
        return self.head(self.cell(x.view(-1, 2, 2).transpose(0, 1))[0][-1])


class Checkpointed(nn.Sequential):
    def forward(self, x):
        return self[2](checkpoint(self[1], self[0](x), use_reentrant=True))


class Centring(nn.Module):
    """Rebinds its buffer, and uses it in training too."""

    def __init__(self):
        super().__init__()
        self.register_buffer("centre", torch.zeros(6))
        self.shadow = nn.Parameter(torch.zeros(6), requires_grad=False)

    def forward(self, x):
        if self.training:
            self.centre = 0.8 * self.centre + 0.2 * x.detach().mean(0)
            self.shadow.data.lerp_(self.centre, 0.5)
        return x - self.centre + self.shadow / 2


class Fourier(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(4, dtype=torch.cfloat))

    def forward(self, x):
        return torch.fft.irfft(torch.fft.rfft(x) * self.weight)


MODULES = {
    "batch norm": normalised,
    "cumulative batch norm": lambda: normalised(momentum=None),
    "dropout": lambda: between(nn.Dropout()),
    "in place": lambda: nn.Sequential(nn.ReLU(inplace=True), nn.Linear(4, 2)),
    "script": lambda: torch.jit.script(normalised()),
    "script inside": lambda: between(torch.jit.script(nn.Linear(6, 6))),
    "traced": lambda: torch.jit.trace(between(nn.Identity()), torch.zeros(3, 4)),
    "wrapped forward": wrapped,
    "frozen": frozen,
    "tied": tied,
    "pruned": pruned,
    "tensor hook": masked_gradient,
    "hook": hooked,
    "weight norm": lambda: between(nn.utils.weight_norm(nn.Linear(6, 6))),
    "spectral norm": lambda: between(nn.utils.spectral_norm(nn.Linear(6, 6))),
    "parametrized": lambda: between(nn.utils.parametrizations.spectral_norm(nn.Linear(6, 6))),
    "recurrent": Recurrent,
    "attention": lambda: nn.Sequential(
        nn.Unflatten(1, (2, 2)), nn.TransformerEncoderLayer(2, 1, 4, batch_first=True), nn.Flatten()
    ),
    "checkpointed": lambda: Checkpointed(nn.Linear(4, 6), nn.Linear(6, 6), nn.Linear(6, 2)),
    "own buffers": lambda: between(Centring()),
    "complex": lambda: between(Fourier()),
}


@pytest.mark.parametrize("name", MODULES)
def test_a_module_follows_the_plain_loop(name):
    inputs, labels = clouds()
    model, before = MODULES[name](), inputs.clone()
    problem = network(model, (inputs, labels))
    result = assert_follows(problem, model, lambda r: CROSS_ENTROPY(model(inputs[r]), labels[r]))
    assert torch.equal(inputs, before) and result.x.dtype == np.float32
    assert bool(result.notes) == (name == "frozen")
    trained, expected = problem.module_at(result), model.eval()(inputs[:1].clone())
    model.load_state_dict({key: 0 * own for key, own in trained.state_dict().items()})
    torch.testing.assert_close(trained(inputs[:1].clone()), expected)


@pytest.mark.parametrize("kind", [torch.bfloat16, torch.float16, torch.float64], ids=str)
def test_other_precisions_follow_the_plain_loop(kind):
    inputs, labels = clouds()
    model = normalised().to(kind)
    problem = network(model, (inputs, labels))
    result = assert_follows(
        problem, model, lambda r: CROSS_ENTROPY(model(inputs[r].to(kind)), labels[r])
    )
    assert result.x.itemsize == max(kind.itemsize, 4)


@pytest.mark.parametrize("name", ["script", "script inside", "traced", "parametrized", "hook"])
def test_a_module_that_is_sent_to_another_process_trains_alike(name):
    data = clouds()
    problem = network(MODULES[name](), data)
    sent = pickle.loads(pickling.dumps(problem))
    assert train(sent).x == pytest.approx(
        train(problem).x, abs=1e-6
    )  # TorchScript fuses as it runs


def test_a_sparse_embedding_follows_the_plain_loop():
    words, labels = torch.arange(60) % 7, clouds()[1]
    model = nn.Embedding(7, 2, sparse=True)
    problem = network(model, (words, labels))
    assert_follows(problem, model, lambda r: CROSS_ENTROPY(model(words[r]), labels[r]))


@dataclass(frozen=True)
class Output:
    logits: torch.Tensor
    hidden: tuple


Pair = namedtuple("Pair", "logits rest")


@pytest.mark.parametrize("count", [60, 9000])
@pytest.mark.parametrize(
    "kind", [Output, Pair, lambda logits, rest: {"logits": logits, "rest": rest}]
)
def test_outputs_may_be_nested(kind, count):
    class Nested(nn.Linear):
        def forward(self, x):
            return kind(super().forward(x), (x, None))

    def loss(outputs, targets):
        logits = outputs["logits"] if isinstance(outputs, dict) else outputs.logits
        return CROSS_ENTROPY(logits, targets) + logits.std()

    (inputs, labels), model = clouds(count), Nested(4, 2)
    problem = network(model, (inputs, labels), loss)
    assert_follows(problem, model, lambda r: loss(model(inputs[r]), labels[r]), count, updates=3)


def test_a_whole_model_in_eval_mode_is_trained_in_training_mode():
    (inputs, labels), model = clouds(), normalised().eval()
    result = train(network(model, (inputs, labels)))
    assert not model[1].training
    losses = plain_loop(model.train(), lambda r: CROSS_ENTROPY(model(inputs[r]), labels[r]), 60)
    assert result.history["objective"] == pytest.approx(losses, rel=1e-4)


def test_the_start_is_the_module_as_it_was_given():
    (inputs, labels), model = clouds(), normalised()
    problem = network(model, (inputs, labels))
    first = train(problem)
    plain_loop(model, lambda r: CROSS_ENTROPY(model(inputs[r]), labels[r]), 60)
    slopes = [parameter.grad.clone() for parameter in model.parameters()]
    model.double().requires_grad_(False)
    assert np.array_equal(train(problem, set={"problem.batch_size": 8}).x, first.x)
    torch.testing.assert_close([p.grad.float() for p in model.parameters()], slopes)
    assert not any(parameter.requires_grad for parameter in model.parameters())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_trains_where_gradients_are_off(mode):
    data, model = clouds(), normalised()
    with mode():
        within = train(network(model, data))
    assert np.array_equal(within.x, train(network(model, data)).x)


def test_the_module_is_put_back_after_an_exception():
    def failing(outputs, targets):
        return 1 / 0 if model.training else CROSS_ENTROPY(outputs, targets)

    data, model = clouds(), normalised()
    before = state(model)
    with pytest.raises(ZeroDivisionError):
        train(network(model, data, failing))
    torch.testing.assert_close(state(model), before, rtol=0, atol=0)


def test_a_module_that_gives_its_loss_only_in_training_is_measured_in_it():
    class Auxiliary(nn.Linear):
        def forward(self, x):
            return (super().forward(x), x) if self.training else super().forward(x).argmax(1)

    (inputs, labels), model = clouds(), Auxiliary(4, 2)
    result = train(network(model, (inputs, labels), lambda out, y: CROSS_ENTROPY(out[0], y)))
    assert result.history["objective"][0] == pytest.approx(
        CROSS_ENTROPY(model(inputs)[0], labels).item()
    )
    assert "measured in training mode" in result.notes[0]


def test_state_outside_buffers_is_noted():
    class Counting(nn.Linear):
        def forward(self, x):
            self.steps += self.training
            return super().forward(x)

    model = Counting(4, 2)
    model.steps = 0
    assert "module.steps" in train(network(model, clouds())).notes[0] and model.steps == 0


class Clamping(nn.Linear):
    def forward(self, x):
        self.weight.data.clamp_(-0.1, 0.1)
        return super().forward(x)


class Rounded(nn.Linear):
    def forward(self, x):
        return super().forward(x).round()


class Detached(nn.Linear):
    def forward(self, x):
        return super().forward(x).detach()


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: Clamping(4, 2), "changes its parameter weight"),
        (lambda: Detached(4, 2), "no parameter of the module gets a gradient"),
        (lambda: Rounded(4, 2), "its gradient is exactly 0"),
        (lambda: nn.LazyLinear(2), "call it on one batch first"),
        (nn.ReLU, "with parameters to train"),
    ],
)
def test_what_cannot_be_trained_is_refused(make, complaint):
    data = clouds()
    with pytest.raises(asyncsim.InputError, match=complaint):
        train(network(make(), data))


def test_batch_normalisation_of_one_sample_is_refused():
    problem = network(normalised(), clouds(7), shards="even")
    with pytest.raises(asyncsim.InputError, match="each of any shards two samples"):
        train(problem, machine={"cores": 4})


def test_a_loss_that_raises_on_nan_ends_the_run_as_diverged():
    class Steep(nn.Linear):
        def forward(self, x):
            return (super().forward(x).exp() - super().forward(x).exp() / 2).sigmoid()[:, 0]

    inputs, labels = clouds()
    problem = network(Steep(4, 1), (inputs, 1 - labels.float()), nn.BCELoss())
    assert train(problem, solver={"step": 1e6}, record={"every": 12}).status == "diverged"


# Running statistics.


@pytest.mark.parametrize("momentum", [0.1, None])
@pytest.mark.parametrize("solver", ["asgd", "ad-psgd", "malenia"])
def test_every_committed_batch_enters_the_running_averages(momentum, solver):
    """The first layer sees the data itself, so its statistics do not depend on x."""

    class Noting(nn.Sequential):
        def forward(self, x):
            seen.extend([x] * self.training)
            return super().forward(x)

    data, seen = clouds(), []
    model = Noting(nn.BatchNorm1d(4, momentum=momentum), nn.Linear(4, 2))
    problem, machine = network(model, data), {"cores": 32, "compute": 1}
    result = train(problem, 96, machine=machine, solver={"name": solver, "step": 0.01}, record={})
    for batch in seen[:96]:  # equal cores commit in the order in which they computed
        model[0](batch)
    trained = problem.module_at(result.x)
    torch.testing.assert_close(dict(trained.named_buffers()), dict(model.named_buffers()))


def test_statistics_go_wherever_x_goes(tmp_path):
    problem, iterates = network(normalised(), clouds()), []
    result = train(problem, out=tmp_path, callback=lambda row, x: iterates.append(x))
    expected = state(problem.module_at(result))
    others = iterates[-1], result.x.copy(), asyncsim.Result.load(tmp_path), copy.deepcopy(result)
    for x in *others, pickle.loads(pickle.dumps(result.x)):
        torch.testing.assert_close(state(problem.module_at(x)), expected, rtol=0, atol=0)
    assert problem.module_at(iterates[5])[1].num_batches_tracked == 5
    assert type(2 * result.x) is np.ndarray and type(result.x.sum()) is np.float32
    for start in result, tmp_path:
        resumed = train(problem, start=start)
        assert resumed.history["objective"][0] == result.objective and not resumed.notes
        assert problem.module_at(resumed)[1].num_batches_tracked == 24


def test_statistics_are_estimated_for_an_x_of_no_run():
    (inputs, labels), model = clouds(), normalised()
    problem = network(model, (inputs, labels), batch_size=10)
    trained = problem.module_at(1.5 * train(problem).x)
    torch.testing.assert_close(trained[1].running_mean, trained[0](inputs).mean(0))
    assert trained[1].momentum == 0.1


def test_a_method_of_blocks_steps_one_tensor():
    class Blocks(asyncsim.Method):
        updates_blocks = True

        def compute(self, x, job):
            return job.block_gradient(x)

        def commit(self, x, slope, job):
            x[job.block] -= 0.1 * slope

    (inputs, labels), model = clouds(), nn.Linear(4, 2)
    problem = network(model, (inputs, labels))
    result = train(problem, 2, solver=Blocks, selection="cyclic")
    for parameter, rows in zip(model.parameters(), batches(60, 8, 2), strict=True):
        loss = CROSS_ENTROPY(model(inputs[rows]), labels[rows])
        parameter.data -= 0.1 * torch.autograd.grad(loss, parameter)[0]
    torch.testing.assert_close(state(problem.module_at(result)), state(model))
