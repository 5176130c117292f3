"""Optimizers, parameter groups and schedulers, against those of `torch.optim`."""

import copy
from functools import partial

import numpy as np
import pytest
import schedule
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file
from torch import nn
from torch.optim import SGD, Adam, AdamW, RMSprop, lr_scheduler
from torch.testing import assert_close

from partime.pipeline import Pipeline

close = partial(assert_close, rtol=1e-4, atol=1e-5)
MODEL = """input = [5]
layers = [
  { type = "linear", features = 19 }, { type = "tanh" },
  { type = "linear", features = 7 }, { type = "tanh" },
  { type = "linear", features = 2 },
]"""
# A short memory of squares, and gradients that shrink, set AMSGrad apart from Adam.
OPTIMIZERS = {
    "sgd --momentum 0.8 --nesterov": partial(SGD, momentum=0.8, nesterov=True),
    "adam --beta2 0.5 --amsgrad": partial(Adam, betas=(0.9, 0.5), amsgrad=True),
    "adamw --beta2 0.5 --amsgrad": partial(AdamW, betas=(0.9, 0.5), amsgrad=True),
    "rmsprop --epsilon 1e-4": partial(RMSprop, eps=1e-4),
    "rmsprop --epsilon 1e-4 --beta2 0.9 --momentum 0.5 --centered": partial(
        RMSprop, eps=1e-4, alpha=0.9, momentum=0.5, centered=True
    ),
}


@pytest.fixture
def net():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 19), nn.Tanh(), nn.Linear(19, 7), nn.Tanh(), nn.Linear(7, 2))


def samples(count=12):
    return [(torch.randn(1, 5), torch.randn(1, 2) / (1 + k)) for k in range(count)]


@pytest.mark.parametrize("rule", ["compensated", "matched", "latest"])
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_optimizers_and_groups_learn_by_each_rule_across_a_checkpoint(work, net, optimizer, rule):
    stream, clip = samples(), 0.5 if rule == "matched" else None
    (work.folder / "net.toml").write_text(MODEL)
    save_file(net.state_dict(), work.folder / "given.safetensors")
    for name, values in zip("xy", zip(*stream, strict=True), strict=True):
        np.save(work.folder / f"{name}.npy", torch.cat(values).numpy())
    run = "partime run --model net.toml --weights given.safetensors --input x.npy --targets y.npy"
    run += f" --loss mse --balance 2,2,1 --gradients {rule} --clip-grad-norm {clip or 0} --no-guard"
    run += f" --optimizer {optimizer} --lr 0.002 --weight-decay 0.1 --save saved.safetensors"
    run += " --group 2,4:lr=0.005 --group *.bias:weight-decay=0,lr=0.001 --checkpoint-dir kept"
    work.run(run)
    assert "going on from sample 12" in work.run(f"{run} --epochs 2")

    def make(parameters):
        weight, bias = parameters
        rate = 0.002 if weight is net[0].weight else 0.005
        groups = [{"params": weight, "lr": rate}, {"params": bias, "lr": 0.001, "weight_decay": 0}]
        return OPTIMIZERS[optimizer](groups, weight_decay=0.1)

    list(schedule.run(net, [2, 2, 1], 2 * stream, F.mse_loss, make, rule, clip))
    close(load_file(work.folder / "saved.safetensors"), dict(net.state_dict()))


def test_flags_that_do_not_go_together_are_refused(work):
    (work.folder / "net.toml").write_text(MODEL)
    for flags, words in [
        ("--optimizer sgd --nesterov", "--momentum above 0"),
        ("--optimizer rmsprop --amsgrad", "adam or adamw"),
        ("--centered", "--optimizer rmsprop"),
        ("--group 7:lr=1", 'no parameter "7"'),
        ("--group 0:rate=1", 'no option "rate"'),
        ("--group 0:momentum=1", "in parameter group 1"),
    ]:
        run = work.start(f"partime-coordinator --model net.toml --loss mse {flags}")
        assert run.wait(60) == 1 and words in run.log.read_text()


def start(net, stream, settings):
    x, target = stream[0]
    return Pipeline(net, x, [-1], ["cpu"], True, F.mse_loss, target, settings, guard=False)


def follow(pipeline, scheduler, twin, twin_scheduler, stream):
    """Both learn, and both schedulers step after each sample."""
    for x, target in stream:
        pipeline.forward(x, target)
        scheduler.step()
        twin.zero_grad()
        F.mse_loss(twin(x), target).backward()
        twin_scheduler.optimizer.step()
        twin_scheduler.step()
    close(pipeline.state_dict(), twin.state_dict())


@pytest.mark.filterwarnings("error:Detected call of")
def test_a_scheduler_steers_the_pipeline_s_optimizer(net):
    stream, twin, options = samples(), copy.deepcopy(net), {"momentum": 0.9, "nesterov": True}
    # It moves the momentum too.
    cycle = partial(lr_scheduler.OneCycleLR, max_lr=0.1, total_steps=13)
    with start(net, stream, (SGD, options)) as pipeline:
        follow(
            pipeline,
            cycle(pipeline.optimizer),
            twin,
            cycle(SGD(twin.parameters(), **options)),
            stream,
        )
        pipeline.optimizer.param_groups[0]["nesterov"] = False
        with pytest.raises(ValueError, match="only an optimizer's numbers"):
            pipeline.forward(*stream[0])


@pytest.mark.parametrize("as_pair", [False, True])
def test_groups_have_their_own_options_and_schedules_and_the_rest_stays(net, as_pair):
    def groups(net):
        last = {"params": net[4].parameters(), "lr": 0.004, "alpha": 0.8, "momentum": 0.5}
        return [{"params": [net[0].weight, net[2].bias], "weight_decay": 0.1}, last]

    stream, twin, options = samples(), copy.deepcopy(net), {"lr": 0.002, "centered": True}
    rates = partial(lr_scheduler.LambdaLR, lr_lambda=[lambda k: k / 10, lambda k: 0.8**k])
    twins = rates(RMSprop(groups(twin), **options))
    own = None if as_pair else rates(RMSprop(groups(net), **options))
    settings = own.optimizer if own else (RMSprop, {"params": groups(net), **options})
    with start(net, stream, settings) as pipeline:
        own = own or rates(pipeline.optimizer)
        follow(pipeline, own, twin, twins, stream)
        pipeline.set_learning_rate(2 * twins.get_last_lr()[0])
        for group in twins.optimizer.param_groups:
            group["lr"] *= 2
        follow(pipeline, own, twin, twins, stream[:1])
    with pytest.raises(ValueError, match="the module's own"):
        start(net, stream, twins.optimizer)
