"""The forms that data takes."""

import random

import numpy as np
import pandas as pd
import pytest

import asyncsim

torch = pytest.importorskip("torch")
from torch import nn  # noqa: E402
from torch.utils.data import DataLoader, Dataset, TensorDataset  # noqa: E402

from tests.support.training import CROSS_ENTROPY, assert_follows, clouds, network, train  # noqa: E402

X, Y = clouds()


def read_only(array):
    array.flags.writeable = False
    return array


SAME = {
    "doubles and short integers": lambda: (X.double().numpy(), Y.numpy().astype(np.int16)),
    "read-only and reversed": lambda: (read_only(X.numpy()[:]), Y.flip(0).numpy()[::-1]),
    "lists": lambda: [X.tolist(), Y.tolist()],
    "lists of rows": lambda: (list(X), list(Y)),
    "tuples of rows": lambda: tuple(zip(*zip(X.numpy(), Y.tolist(), strict=True), strict=True)),
    "frame": lambda: (pd.DataFrame(X.numpy()), pd.Series(Y.numpy())),
    "sparse": lambda: (X.to_sparse(), Y),
    "dataset": lambda: TensorDataset(X, Y),
    "list of samples": lambda: list(zip(X, Y.tolist(), strict=True)),
    "loader": lambda: DataLoader(TensorDataset(X, Y), shuffle=True),
    "one dictionary": lambda: {"input": X, "labels": Y, "name": [str(k) for k in range(60)]},
    "dictionaries": lambda: [{"input": x, "label": y} for x, y in zip(X, Y, strict=True)],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAME)
def test_each_form_of_the_same_data_gives_the_same_run(name):
    model = nn.Linear(4, 2)
    assert_follows(network(model, SAME[name]()), model, lambda r: CROSS_ENTROPY(model(X[r]), Y[r]))


class Two(nn.Linear):
    def forward(self, pixels, mask=None):
        assert (pixels.dtype, mask.dtype) == (torch.uint8, torch.bool)
        return super().forward(pixels / 255 * mask)


class Whole(Two):
    def forward(self, batch):
        return super().forward(*(batch.values() if isinstance(batch, dict) else batch))


PIXELS, MASK = (60 * X.abs()).to(torch.uint8), X > -1


@pytest.mark.parametrize("kind", [Two, Whole])
@pytest.mark.parametrize(
    "data",
    [
        ((PIXELS, MASK), Y),
        ([PIXELS.numpy(), MASK], Y.int()),
        ({"pixels": PIXELS, "mask": MASK}, Y),
        TensorDataset(PIXELS, MASK, Y),
    ],
)
def test_several_inputs_keep_their_types(kind, data):
    model = kind(4, 2)

    def loss_on(rows):
        return CROSS_ENTROPY(Two.forward(model, PIXELS[rows], MASK[rows]), Y[rows])

    assert_follows(network(model, data), model, loss_on)


def test_targets_may_be_nested():
    def loss(outputs, targets):
        return (
            CROSS_ENTROPY(outputs, targets["class"]) + (outputs - targets["rest"][0]).abs().mean()
        )

    model = nn.Linear(4, 2)
    problem = network(model, (X, {"class": Y, "rest": (X[:, :2], Y)}), loss)
    assert_follows(problem, model, lambda r: loss(model(X[r]), {"class": Y[r], "rest": [X[r, :2]]}))


def test_samples_without_targets_are_their_own():
    model, loss = nn.Sequential(nn.ReLU(inplace=True), nn.Linear(4, 4)), nn.MSELoss()
    assert_follows(network(model, TensorDataset(X), loss), model, lambda r: loss(model(X[r]), X[r]))


class Sentences(Dataset):
    def __len__(self):
        return 60

    def __getitem__(self, k):
        return torch.arange(1, 2 + k % 5) + 3 * Y[k], Y[k]


def padded(samples):
    words, labels = zip(*samples, strict=True)
    return nn.utils.rnn.pad_sequence(words, batch_first=True), torch.stack(labels)


class SelfPadding(Sentences):
    collate_fn = staticmethod(padded)


@pytest.mark.parametrize(
    "keys",
    [
        {"data": Sentences(), "collate_fn": padded, "batch_size": 8},
        {"data": DataLoader(Sentences(), 8, collate_fn=padded)},
        {"data": torch.utils.data.Subset(SelfPadding(), range(60)), "batch_size": 8},
        {
            "data": ([Sentences()[k][0] for k in range(60)], Y),
            "collate_fn": padded,
            "batch_size": 8,
        },
    ],
)
def test_samples_are_collated(keys):
    model = nn.EmbeddingBag(9, 2, padding_idx=0)

    def loss_on(rows):
        words, labels = padded([Sentences()[k] for k in rows])
        return CROSS_ENTROPY(model(words), labels)

    assert_follows(asyncsim.Network(module=model, loss=CROSS_ENTROPY, **keys), model, loss_on)


def test_batches_of_one_need_no_padding():
    model = nn.EmbeddingBag(9, 2)
    result = train(network(model, Sentences(), batch_size=1), 1)
    losses = [CROSS_ENTROPY(model(Sentences()[k][0][None]), Y[k, None]).item() for k in range(60)]
    assert result.history["objective"][0] == pytest.approx(np.mean(losses))


class Augmented(Dataset):
    def __len__(self):
        return 60

    def __getitem__(self, k):
        noise = torch.rand(()).item(), np.random.rand(), random.random()  # noqa: NPY002
        return torch.tensor([*noise, k]), Y[k]


def test_augmentation_is_drawn_for_each_batch_and_follows_the_seed():
    def seen(**tables):
        model, inputs = nn.Linear(4, 2), []
        model.register_forward_pre_hook(lambda part, x: inputs.extend(x * part.training))
        train(network(model, Augmented()), 6, machine={"cores": 2}, **tables)
        return torch.cat(inputs)[:, :3]

    first = seen()
    assert len(first.unique()) == first.numel() >= 6 * 8 * 3
    assert torch.equal(first, seen(record={"every": 6}))
    assert not (first == seen(seed=1)).any()


def test_a_file_is_not_read_into_memory(tmp_path):
    np.save(tmp_path / "x.npy", X.numpy())
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    problem = network(nn.Sequential(nn.ReLU(inplace=True), nn.Linear(4, 2)), (mapped, Y), holdout=9)
    assert train(problem).status == "budget"
    assert problem.data[0].data_ptr() == mapped.ctypes.data


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        ((X, Y[:20]), "60 inputs and 20 targets"),
        (((X, X[:5]), Y), "60 and 5 inputs and 60 targets"),
        (X, r"give a pair \(inputs, targets\)"),
        (iter([]), "a Dataset with a length"),
        ([], "no samples"),
        (({"a": X}, Y), r"entries \['a'\], which are not the arguments"),
        (Sentences(), "collate_fn: the samples cannot be stacked"),
        (DataLoader(TensorDataset(X, Y), sampler=[1, 2]), "its sampler would be ignored"),
    ],
)
def test_bad_data_is_refused(data, complaint):
    with pytest.raises(asyncsim.InputError, match=complaint):
        train(network(nn.Linear(4, 2), data))
