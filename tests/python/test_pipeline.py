"""The paper's interface, against the learning rule in plain PyTorch."""

import copy
import itertools
import random
import re
import sys
from functools import partial

import pytest
import schedule
import torch
import torch.nn.functional as F
from conftest import ROOT
from torch import nn
from torch.optim import SGD, Adam, AdamW
from torch.testing import assert_close

import partime
from partime import _capture
from partime._losses import known_name
from partime._placement import even_cuts
from partime.balancing import balance_pipeline_partitions
from partime.pipeline import Pipeline

close = partial(assert_close, rtol=1e-3, atol=2e-5)
MOMENTUM = (SGD, {"lr": 0.02, "momentum": 0.9, "weight_decay": 0.01})


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.norm = nn.Conv2d(4, 4, 3, padding=1, bias=False), nn.BatchNorm2d(4)

    def forward(self, x):
        return x + self.norm(self.conv(x))


class Fork(nn.Module):
    """Two inputs and two outputs."""

    def __init__(self):
        super().__init__()
        self.see, self.feel = nn.Conv2d(3, 2, 3), nn.Linear(5, 48)
        self.head = nn.Linear(48, 3, bias=False)

    def forward(self, picture, sensors):
        seen = self.see(picture)
        return self.head(torch.tanh(seen.flatten(1) + self.feel(sensors))), seen


class Fixed(nn.Sequential):
    def forward(self, x):
        with torch.no_grad():
            return super().forward(x)


class Centred(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("level", torch.zeros(1))

    def forward(self, x):
        self.level.mul_(0.9).add_(0.1 * x.mean())
        return x - self.level


def classifier():
    relu = nn.ReLU()
    first = nn.Conv2d(3, 4, 3, bias=False), nn.BatchNorm2d(4, momentum=0.3), relu
    last = nn.MaxPool2d(2), nn.Flatten(), nn.Linear(24, 5)
    return nn.Sequential(*first, nn.Identity(), Residual(), relu, *last)


def labelled(count=12, gaps=(5,)):
    classes = [None if k in gaps else torch.randint(5, [2]) for k in range(count)]
    return [(torch.randn(2, 3, 8, 6), target) for target in classes]


def start(net, stream, balance, loss=F.cross_entropy, optimizer=MOMENTUM, **options):
    return Pipeline(
        net, stream[0][0], balance, ["cpu"], True, loss, stream[0][1], optimizer, **options
    )


def results(pipeline, stream):
    found = []
    for index, (x, target) in enumerate(stream):
        pipeline.forward(x, target)
        if index < len(pipeline.stages) - 1:
            assert pipeline.outputs_buffer is None
        else:
            found.append((pipeline.outputs_buffer, pipeline.loss_buffer))
    return found + pipeline.drain()


def check(net, stream, balance, loss=F.cross_entropy, optimizer=MOMENTUM, **options):
    twin, before = copy.deepcopy(net), copy.deepcopy(net.state_dict())
    make = partial(optimizer[0], **optimizer[1])
    expected = list(schedule.run(twin, balance, stream, loss, make, **options))
    with start(net, stream, balance, loss, optimizer, **options) as pipeline:
        # A drain in the middle changes nothing.
        found = results(pipeline, stream[:4]) + results(pipeline, stream[4:])
        state = pipeline.state_dict()
    close([output for output, _ in found], [output for output, _ in expected])
    losses = [torch.nan if loss is None else loss.item() for _, loss in found]
    close(losses, [loss for _, loss in expected], equal_nan=True)
    assert_close(net.state_dict(), before, rtol=0, atol=0)
    net.load_state_dict(state)
    close(net.state_dict(), twin.state_dict())


@pytest.mark.parametrize(
    "options", [{}, {"gradients": "matched", "clip_grad_norm": 0.1}, {"gradients": "latest"}]
)
@pytest.mark.parametrize("loss", [nn.CrossEntropyLoss(), lambda y, t: F.cross_entropy(y, t)])
def test_it_learns_by_the_rule(loss, options):
    check(classifier(), labelled(), [2, 3, 4], loss, **options)


@pytest.mark.parametrize(
    ("loss", "optimizer"),
    [
        (nn.CrossEntropyLoss(label_smoothing=0.2), (Adam, {"betas": (0.8, 0.9), "eps": 1e-3})),
        (partial(F.cross_entropy, reduction="sum"), (AdamW, {"lr": 0.01, "eps": 1e-4})),
    ],
)
def test_options_of_losses_and_optimizers_count(loss, optimizer):
    check(classifier(), labelled(), [4, 5], loss, optimizer)


def test_an_outlier_leaves_no_trace_in_the_state_dict() -> None:
    net, stream = classifier(), labelled()
    states = []
    for spikes in [[], [(torch.full_like(stream[0][0], 9999), stream[0][1])]]:
        with start(net, stream, [4, 5]) as pipeline:
            results(pipeline, stream[:6] + spikes + stream[6:])
            states.append(pipeline.state_dict())
    assert_close(*states, rtol=0, atol=0)


def test_latest_stands_in_where_only_it_fits(monkeypatch: pytest.MonkeyPatch) -> None:
    def short_of_memory(**flags: object) -> partime.Client:
        if flags["gradients"] != "latest":
            raise partime.Error("not enough memory: ...; --gradients latest would fit, as ...")
        return partime.serve(**flags)

    monkeypatch.setattr("partime.pipeline.serve", short_of_memory)
    with pytest.warns(UserWarning, match="latest"):
        start(classifier(), labelled(), [4, 5]).close()
    with pytest.raises(partime.Error, match="not enough memory"):
        start(classifier(), labelled(), [4, 5], gradients="compensated")


def test_an_ignored_class_leaves_its_row_out():
    stream = labelled()
    stream[2][1][0] = -100
    check(classifier(), stream, [9])


def test_frozen_layers_and_modes_are_the_modules_own():
    net = classifier()
    net[1].requires_grad_(False)
    net[4].conv.requires_grad_(False)
    net[4].norm.eval()
    check(net, labelled(), [5, 4])


def test_what_runs_under_no_grad_does_not_learn():
    net = classifier()
    net[0] = Fixed(net[0])
    check(net, labelled(), [5, 4])


def test_the_older_exporter_serves_as_well(monkeypatch):
    monkeypatch.setattr(_capture, "with_export", None)
    net = classifier()
    net[4].norm.eval()
    check(net, labelled(), [2, 3, 4])


@pytest.mark.parametrize("training", [False, True])
def test_without_an_optimizer_it_only_answers_and_scores(training):
    net, stream = classifier().train(training), labelled(gaps=())
    with start(net, stream, [3, -1], optimizer=None) as pipeline:
        found, state = results(pipeline, stream), pipeline.state_dict()
    outputs = [net(x) for x, _ in stream]
    close(found, [(y, F.cross_entropy(y, t)) for y, (_, t) in zip(outputs, stream, strict=True)])
    close(state, net.state_dict())


@pytest.mark.parametrize("training", [False, True])
def test_dropout_drops_only_in_training_mode(training):
    net, x = nn.Sequential(nn.ReLU(), nn.Dropout(0.5)).train(training), torch.ones(1, 200)
    with Pipeline(net, x, [-1]) as pipeline:
        pipeline.forward(x)
        assert pipeline.outputs_buffer.unique().tolist() == ([0, 2] if training else [1])


def test_bf16_passes_the_check_and_learns_nearly_as_pytorch_does():
    net = nn.Sequential(nn.Linear(64, 96), nn.Tanh(), nn.Linear(96, 32))
    stream = [(torch.randn(48, 64), torch.randn(48, 32)) for _ in range(4)]
    with pytest.raises(ValueError, match="bf16"):
        start(net, stream, [-1], F.mse_loss, precision=torch.float16)
    with start(net, stream, [-1], F.mse_loss, (SGD, {"lr": 1.0}), precision="bf16") as pipeline:
        assert pipeline.describe().precision == "bf16"
        found = results(pipeline, stream)
    optimizer = SGD(net.parameters(), lr=1.0)
    for (output, _), (x, target) in zip(found, stream, strict=True):
        assert_close(output, net(x), rtol=0, atol=2e-2)
        optimizer.zero_grad()
        F.mse_loss(net(x), target).backward()
        optimizer.step()


def test_a_loss_over_several_outputs_of_several_inputs():
    def loss(scores, seen, wanted, scale):
        return F.mse_loss(scores, wanted) + scale * seen.abs().mean()

    net = Fork()
    stream = [
        ((torch.randn(2, 3, 8, 6), torch.randn(2, 5)), (torch.randn(2, 3), 0.1 * k))
        for k in range(6)
    ]
    with start(net, stream, [-1], loss) as pipeline:
        found = results(pipeline, stream[:3])
        pipeline.set_learning_rate(0.1)
        found += results(pipeline, stream[3:])
        state = pipeline.state_dict()
    optimizer = SGD(net.parameters(), **MOMENTUM[1])
    for index, (inputs, targets) in enumerate(stream):
        optimizer.param_groups[0]["lr"] = 0.02 if index < 3 else 0.1
        outputs = net(*inputs)
        value = loss(*outputs, *targets)
        close(found[index], (outputs, value))
        optimizer.zero_grad()
        value.backward()
        optimizer.step()
    close(state, net.state_dict())


def test_the_authors_spelling_with_a_loss_that_has_no_target():
    net, stream = classifier(), [(x, torch.zeros(())) for x, _ in labelled()]
    balance, devices = balance_pipeline_partitions(["cpu", torch.device("cpu")], net, (2, 3, 8, 6))
    assert (sum(balance), devices) == (len(net), [torch.device("cpu")] * 2)
    with Pipeline(
        model=net,
        sample_input=stream[0][0],
        balance=balance,
        devices=devices,
        use_cuda_graph=False,
        loss_function=lambda y: y.mean() ** 2,
        optimizer_settings=(SGD, {"lr": 0.1}),
    ) as pipeline:
        for x, _ in stream:
            pipeline.forward(x)
        state = pipeline.state_dict()
    list(schedule.run(net, balance, stream, lambda y, _: y.mean() ** 2, partial(SGD, lr=0.1)))
    close(state, net.state_dict())


def test_even_cuts_are_the_best_of_all():
    chance = random.Random(0)
    for _ in range(50):
        costs = [chance.randint(0, 9) for _ in range(chance.randint(4, 8))]
        stages = chance.randint(1, 4)
        cuts = itertools.combinations(range(1, len(costs)), stages - 1)
        largest = {
            cut: max(sum(costs[a:b]) for a, b in itertools.pairwise([0, *cut, len(costs)]))
            for cut in cuts
        }
        found = tuple(itertools.accumulate(even_cuts(costs, stages)[:-1]))
        assert largest[found] == min(largest.values())


def test_only_losses_that_equal_ours_run_in_the_worker():
    class Doubled(nn.MSELoss):
        def forward(self, output, target):
            return 2 * super().forward(output, target)

    ours = [nn.MSELoss(), F.l1_loss, nn.BCELoss(), partial(F.cross_entropy, reduction="mean")]
    assert list(map(known_name, ours)) == ["mse", "l1", "bce", "cross-entropy"]
    for loss in [
        Doubled(),
        nn.L1Loss(reduction="sum"),
        nn.BCELoss(torch.ones(3)),
        nn.CrossEntropyLoss(ignore_index=0),
        partial(F.mse_loss, size_average=False),
        nn.BCEWithLogitsLoss(),
    ]:
        assert known_name(loss) is None


def test_what_would_learn_differently_is_refused():
    stream, cumulative = labelled(), classifier()
    cumulative[1].momentum = None
    for words, net, balance, optimizer in [
        ("dampening", classifier(), [-1], (SGD, {"momentum": 0.9, "dampening": 0.5})),
        ("maximize", classifier(), [-1], (Adam, {"maximize": True})),
        ("Adagrad", classifier(), [-1], (torch.optim.Adagrad, {})),
        ("9 children", classifier(), [4, 4], MOMENTUM),
        ("0.level", nn.Sequential(Centred(), *classifier()), [-1], MOMENTUM),
        ("momentum=None", cumulative, [-1], MOMENTUM),
    ]:
        with pytest.raises(ValueError, match=words):
            start(net, stream, balance, optimizer=optimizer)


def test_a_bad_sample_is_refused_and_the_stream_goes_on():
    stream = labelled()
    x, target = stream[0]
    with start(classifier(), stream, [4, 5]) as pipeline:
        for words, *sample in [
            ("shape", x[:1], target),
            ("NaN", x / 0, target),
            ("0 to 4", x, target + 5),
        ]:
            with pytest.raises(ValueError, match=words):
                pipeline.forward(*sample)
        assert len(results(pipeline, stream)) == len(stream)
    with pytest.raises(partime.Error, match="closed"):
        pipeline.state_dict()


def test_a_loss_that_fails_says_why_and_the_weights_are_still_there():
    net, stream = classifier(), labelled()
    for words, loss in [
        ("NaN", lambda y, t: (y - 9).sqrt().sum()),
        ("weight_decay", lambda y, t: y.sum() + net[0].weight.norm()),
    ]:
        with start(net, stream, [4, 5], loss) as pipeline:
            with pytest.raises(ValueError, match=words):
                results(pipeline, stream)
            assert torch.equal(pipeline.state_dict()["8.weight"], net[8].weight)


@pytest.mark.parametrize("words", [[], ["lambda"]])
def test_the_papers_listing_learns(work, words):
    printed = work.run([sys.executable, ROOT / "examples/paper_listing.py", *words])
    first, *_, back_in_pytorch = map(float, re.findall(r"loss ([\d.]+)", printed))
    assert back_in_pytorch < first / 10 and "Warning" not in printed
