"""Graph networks against PyTorch Geometric, forward and backward."""

import copy
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from own_networks import Lambda
from safetensors.torch import load_file, save_file

from partime.pipeline import Pipeline

# PyTorch Geometric 2.8 scripts two classes of its pools as it loads, which PyTorch 2.16 no longer can.
with mock.patch.object(torch.jit, "script", lambda it: it, create=True):
    geometric = pytest.importorskip("torch_geometric.nn")
pytestmark = pytest.mark.filterwarnings("ignore")
NODES, EDGES, RATE = 9, 20, 0.2


def two_layers(make, width=6):
    return lambda: Lambda(
        lambda m, x, *edges: m.second(m.first(x, *edges).tanh(), *edges),
        first=make(4, 6),
        second=make(width, 3),
    )


def attention(inputs, outputs, **options):
    return geometric.GATConv(inputs, outputs, heads=2, concat=outputs > 3, **options)


# Each with the shape of what an edge carries, if anything.
NETWORKS = {
    "gcn": (two_layers(geometric.GCNConv), None),
    "gcn-weighted": (two_layers(lambda *sizes: geometric.GCNConv(*sizes, improved=True)), ()),
    "sage": (two_layers(geometric.SAGEConv), None),
    "sage-max": (two_layers(lambda *s: geometric.SAGEConv(*s, aggr="max", normalize=True)), None),
    "gat": (two_layers(attention, 12), None),
    "gat-attributes": (two_layers(lambda *sizes: attention(*sizes, edge_dim=2), 12), (2,)),
}


def graphs(carried=None, counts=(EDGES, EDGES, 13, 1, EDGES)):
    """With loops, repeated edges and lonely nodes."""
    for count in counts:
        edges = torch.randint(NODES - 1, (2, count))
        edges[1, 0] = edges[0, 0]
        attributes = [] if carried is None else [torch.rand(count, *carried) + 0.1]
        yield [torch.randn(NODES, 4), edges, *attributes], torch.randint(3, (NODES,))


def padded(x, edges, *attributes):
    missing = EDGES - edges.shape[1]
    filled = [torch.cat([it, it.new_zeros(missing, *it.shape[1:])]) for it in attributes]
    return x, F.pad(edges, (0, missing), value=-1), *filled


def learn(net, samples, loss=F.cross_entropy):
    """The outputs. The network learns in place."""
    optimizer, outputs = torch.optim.SGD(net.parameters(), RATE), []
    for inputs, target in samples:
        optimizer.zero_grad()
        outputs.append(net(*inputs))
        loss(outputs[-1], target).backward()
        optimizer.step()
    return torch.stack(outputs).detach()


def assert_pipeline_matches(net, samples, prepare):
    twin, (inputs, target), found = copy.deepcopy(net), samples[2], []
    settings = torch.optim.SGD, {"lr": RATE}
    with Pipeline(net, prepare(*inputs), [-1], None, True, F.cross_entropy, target, settings) as it:
        for inputs, target in samples:
            it.forward(prepare(*inputs), target)
            found.append(it.outputs_buffer)
        state = it.state_dict()
    torch.testing.assert_close(torch.stack(found), learn(twin, samples), rtol=0, atol=1e-5)
    torch.testing.assert_close(state, twin.state_dict(), rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_layer_matches_on_edges_that_come_with_each_sample(name):
    torch.manual_seed(0)
    make, carried = NETWORKS[name]
    assert_pipeline_matches(make(), list(graphs(carried)), padded)


@pytest.mark.parametrize("name", ["gcn", "gat"])
def test_a_layer_matches_on_constant_edges(name):
    torch.manual_seed(0)
    samples = list(graphs())
    net = Lambda(lambda m, x: m.net(x, m.edges), net=NETWORKS[name][0]())
    net.register_buffer("edges", samples[0][0][1])
    assert_pipeline_matches(net, [(inputs[:1], y) for inputs, y in samples], lambda x: x)


def test_a_batch_of_graphs_is_classified_by_a_pool():
    torch.manual_seed(0)
    net = Lambda(
        lambda m, x, edges, graph: geometric.global_mean_pool(m.conv(x, edges), graph, size=3),
        conv=geometric.GCNConv(4, 3),
    )
    samples = [([*inputs, y.sort()[0]], y[:3]) for inputs, y in graphs(counts=[EDGES] * 3)]
    assert_pipeline_matches(net, samples, lambda *inputs: inputs)


def test_two_stages_answer_alike_and_refuse_a_node_that_is_not_there():
    torch.manual_seed(0)
    net, (x, edges) = NETWORKS["gat"][0](), next(graphs())[0]
    with Pipeline(net, (x, edges), devices=["cpu", "cpu"]) as pipeline:
        with pytest.raises(IndexError, match="index 9"):
            pipeline.forward((x, edges.clamp(min=NODES)))
        pipeline.forward((x, edges))
        torch.testing.assert_close(pipeline.drain()[-1][0], net(x, edges))


def run(work, model, samples, flags=""):
    x, edges = (torch.stack(it) for it in zip(*(padded(*it) for it, _ in samples), strict=True))
    for name, values in {"x": x, "edges": edges, "y": torch.stack([y for _, y in samples])}.items():
        np.save(work.folder / f"{name}.npy", values.numpy())
    work.run(
        f"partime run --model {model} --input x.npy --input edges.npy --targets y.npy --workers 1 "
        f"--loss mse --optimizer sgd --lr {RATE} --no-guard {work.RESULTS} {flags}"
    )
    outputs = torch.from_numpy(np.load(work.folder / "outputs.npy"))
    return outputs, load_file(work.folder / "weights.safetensors")


def test_a_model_file_spells_graph_attention(work):
    torch.manual_seed(0)
    (work.folder / "net.toml").write_text(
        f"""inputs = [{{ name = "x", shape = [{NODES}, 4] }}, {{ name = "edges", shape = [2, {EDGES}], dtype = "int64" }}]
        layers = [
          {{ type = "linear", name = "lin", from = "x", features = 3, bias = false }},
          {{ type = "parameter", name = "att_src", shape = [1, 1, 3], values = 0 }},
          {{ type = "parameter", name = "att_dst", shape = [1, 1, 3], values = 0 }},
          {{ type = "edge_target", from = ["lin", "edges"] }},
          {{ type = "mul", name = "theirs", from = "att_dst" }},
          {{ type = "edge_source", name = "messages", from = ["lin", "edges"] }},
          {{ type = "mul", from = "att_src" }}, {{ type = "add", from = "theirs" }},
          {{ type = "sum", dims = [2], keepdim = true }}, {{ type = "leaky_relu", slope = 0.2 }},
          {{ type = "edge_softmax", from = "edges", nodes = {NODES} }},
          {{ type = "mul", from = "messages" }},
          {{ type = "aggregate", from = "edges", nodes = {NODES} }},
        ]"""
    )
    net = geometric.GATConv(4, 3, add_self_loops=False, bias=False)
    save_file(net.state_dict(), work.folder / "start.safetensors")
    samples = [(inputs, torch.randn(NODES, 3)) for inputs, _ in graphs()]
    outputs, saved = run(work, "net.toml", samples, "--weights start.safetensors")
    torch.testing.assert_close(outputs, learn(net, samples, F.mse_loss), rtol=0, atol=1e-5)
    torch.testing.assert_close(saved, dict(net.state_dict()), rtol=0, atol=1e-5)


@pytest.mark.parametrize("dynamo", [False, True], ids=["torchscript", "dynamo"])
def test_an_onnx_file_without_a_batch_takes_one_graph_a_sample(work, dynamo):
    torch.manual_seed(0)
    net = NETWORKS["sage"][0]()
    samples = [(inputs, torch.randn(NODES, 3)) for inputs, _ in graphs(counts=[EDGES] * 5)]
    options = {"optimize": False} if dynamo else {"do_constant_folding": False}
    torch.onnx.export(net, tuple(samples[0][0]), work.folder / "net.onnx", dynamo=dynamo, **options)
    outputs, saved = run(work, "net.onnx", samples)
    torch.testing.assert_close(outputs, learn(net, samples, F.mse_loss), rtol=0, atol=1e-5)
    torch.testing.assert_close(saved, dict(net.state_dict()), rtol=0, atol=1e-5)
