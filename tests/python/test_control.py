"""What a running Pipeline can be told and asked."""

import copy

import pytest
import torch
import torch.nn.functional as F
from test_networks import Call, close
from test_pipeline import classifier, labelled, results, start
from torch import nn
from torch.testing import assert_close
from torchvision.ops import StochasticDepth

from partime.balancing import balance_pipeline_partitions
from partime.pipeline import DummyOptimizer, Pipeline


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


def test_eval_answers_as_the_modules_does_and_train_goes_on():
    net, stream = classifier(), labelled(gaps=())
    net[3] = nn.Sequential(nn.Dropout(0.3), nn.Dropout2d(0.3), StochasticDepth(0.3, "row"))
    with start(net, stream, [4, 5]) as pipeline:
        results(pipeline, stream)
        net.load_state_dict(pipeline.state_dict())
        found = results(pipeline.eval(), stream[:3])
        outputs = [(net.eval()(x), target) for x, target in stream[:3]]
        close(found, [(y, F.cross_entropy(y, target)) for y, target in outputs])
        assert_close(pipeline.state_dict(), net.state_dict(), rtol=0, atol=0)
        assert pipeline.status().paused and not pipeline.training
        results(pipeline.train(), stream[:3])
        assert pipeline.status().samples_learned == len(stream) + 3
        assert not torch.equal(pipeline.state_dict()["8.weight"], net[8].weight)


def test_eval_is_refused_if_the_modules_own_does_more():
    net = Call(lambda m, x: m.layer(x) * (2 if m.training else 1), layer=nn.Linear(3, 2))
    with Pipeline(net, torch.randn(1, 3), [-1]) as pipeline:
        with pytest.raises(ValueError, match="second Pipeline"):
            pipeline.eval()
        assert pipeline.training


def test_a_loaded_state_dict_learns_like_a_new_pipeline():
    def make():
        net = classifier()
        net[3] = Call(lambda m, x: x.masked_fill(m.hidden, 0), hidden=torch.eye(6, 4).bool())
        net[0].requires_grad_(False)
        return net

    net, other, stream = make(), make(), labelled()
    other(stream[0][0])
    with start(net, stream, [4, 5]) as pipeline, start(other, stream, [4, 5]) as fresh:
        results(pipeline, stream)
        with pytest.raises(ValueError, match=r"3\.hidden"):
            pipeline.load_state_dict(other.state_dict() | {"3.hidden": ~other[3].hidden})
        with pytest.raises(RuntimeError, match="Missing key"):
            pipeline.load_state_dict({})
        pipeline.load_state_dict(other.state_dict())
        assert_close(pipeline.state_dict(), other.state_dict(), rtol=0, atol=0)
        close(results(pipeline, stream), results(fresh, stream))
        close(pipeline.state_dict(), fresh.state_dict())


def test_a_checkpoint_resumes_to_the_same_bits(tmp_path):
    net, stream = classifier(), labelled()
    with start(net, stream, [4, 5], checkpoint_dir=tmp_path / "first") as pipeline:
        results(pipeline, stream[:7])
        number = pipeline.checkpoint()
        (tmp_path / "second").mkdir()
        name = f"checkpoint-{number:08}"
        (tmp_path / "first" / name).rename(tmp_path / "second" / name)
        expected = results(pipeline, stream[7:]), pipeline.state_dict()
    with start(classifier(), stream, [4, 5], checkpoint_dir=tmp_path / "second") as pipeline:
        assert_close(
            (results(pipeline, stream[7:]), pipeline.state_dict()), expected, rtol=0, atol=0
        )


def test_the_authors_scripts_find_what_they_use():
    net, stream = classifier().eval(), labelled(gaps=())
    balance, _ = balance_pipeline_partitions(["cpu"] * 2, net, (2, 3, 8, 6), n_trials=5)
    with start(net, stream, balance) as pipeline:
        assert pipeline.forward(*stream[0]) == ((None,), None)
        (output,), loss = pipeline.forward(*stream[1])
        close((output, loss), (net(stream[0][0]), F.cross_entropy(output, stream[0][1])))
        pipeline.drain()
        results(pipeline, stream)
        parts = [copy.deepcopy(stage.module) for stage in pipeline.stages]
        net.load_state_dict(pipeline.state_dict())
    assert list(map(len, parts)) == balance
    assert_close(nn.Sequential(*parts)(stream[0][0]), net(stream[0][0]))
    with start(net, stream, balance, optimizer=(DummyOptimizer, {})) as pipeline:
        results(pipeline, stream)
        assert all(stage.updates for stage in pipeline.status().stages)
        assert_close(pipeline.state_dict(), net.state_dict(), rtol=0, atol=0)
