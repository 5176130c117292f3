"""Writes the golden files: what the learning rule gives in PyTorch, in double precision.

Run it from anywhere with a Python that has torch and safetensors.
"""

import json
from functools import partial
from itertools import product
from math import prod
from pathlib import Path

import schedule
import torch
from networks import LOSSES, from_model_file, state_dict
from safetensors.torch import save_file

HERE = Path(__file__).parent
SAMPLES = 24
OPTIMIZERS = {
    "sgd": (torch.optim.SGD, {"lr": 0.02, "momentum": 0.8, "weight_decay": 0.01}),
    "plain-sgd": (torch.optim.SGD, {"lr": 0.05}),
    "adam": (torch.optim.Adam, {"lr": 0.003, "weight_decay": 0.01}),
    "clipped-sgd": (torch.optim.SGD, {"lr": 0.05, "momentum": 0.5, "clip_grad_norm": 0.5}),
    "adamw": (torch.optim.AdamW, {"lr": 0.003}),
}
# Every cut but the first of the 8 stages, and the last, lies inside a residual block.
RESIDUAL_CUTS = [[16], [4, 12], [3, 3, 5, 5], [2, 1, 1, 2, 1, 3, 1, 5]]


def case(network, balance, gradients, optimizer, loss, *, window=1, gaps=(), label=""):
    parts = [network, f"{len(balance)}-stages", gradients, optimizer, loss, label]
    return {"name": "_".join(filter(None, parts))} | {
        "network": network,
        "balance": balance,
        "gradients": gradients,
        "optimizer": optimizer,
        "loss": loss,
        "window": window,
        "gaps": list(gaps),
    }


def cases():
    rules = ["matched", "latest"]
    for balance, rule, optimizer in product(RESIDUAL_CUTS, rules, ["sgd", "adam", "adamw"]):
        yield case("residual", balance, rule, optimizer, "cross-entropy")
    for rule in rules:
        yield case(
            "residual",
            [3, 5, 8],
            rule,
            "adam",
            "cross-entropy",
            gaps=[0, 5, 6, 7, 15],
            label="gaps",
        )
        yield case(
            "residual", [7, 9], rule, "sgd", "cross-entropy", window=5, gaps=[8], label="window"
        )
        yield case("zoo", [1, 3, 1, 3, 3, 3, 5, 1], rule, "sgd", "mse")
        yield case("dense", [1, 2, 2], rule, "adam", "flow")
        yield case("general", [4, 5, 7, 4, 2, 8], rule, "plain-sgd", "mse")
        yield case("wide", [3, 5], rule, "sgd", "mse")
    for balance, optimizer in zip(RESIDUAL_CUTS, ["adam", "adamw", "sgd", "adam"], strict=True):
        yield case("residual", balance, "compensated", optimizer, "cross-entropy")
    yield case("zoo", [5, 9, 6], "compensated", "plain-sgd", "mse", gaps=[5, 6], label="gaps")
    yield case("residual", [3, 5, 8], "compensated", "clipped-sgd", "cross-entropy")
    yield case("general", [4, 26], "matched", "clipped-sgd", "mse")
    yield case("wide", [3, 5], "matched", "clipped-sgd", "mse")
    for loss in ["mse", "l1", "bce", "mean-square"]:
        yield case("zoo", [5, 9, 6], "matched", "plain-sgd", loss)
    yield case("zoo", [20], "matched", "adamw", "bce", window=3, label="window")
    yield case("general", [30], "matched", "sgd", "mse", window=3, label="window")
    yield case("dense", [5], "matched", "sgd", "cross-entropy")
    yield case("residual", [3, 3, 5, 5], "matched", "sgd", "none")


def noise(seed, *shape):
    """Values from 0 to 1. They are not stored: tests/support/data.rs makes the same."""
    values = []
    for _ in range(prod(shape)):
        seed = (seed * 6364136223846793005 + 1442695040888963407) % 2**64
        values.append((seed >> 40) / 2**24)
    return torch.tensor(values, dtype=torch.float64).reshape(shape)


def targets_for(loss, inputs, output_shape):
    if loss == "cross-entropy":
        return (noise(2, SAMPLES, *output_shape[1:]) * output_shape[0]).long()
    return inputs if loss == "flow" else noise(2, SAMPLES, *output_shape)


def stream(inputs, targets, window, gaps):
    """Batches of the replay window, with the targets of the rows that count and those rows."""
    rows = [None] * window
    for k in range(SAMPLES):
        rows[k % window] = k
        counting = [
            row for row, sample in enumerate(rows) if sample is not None and sample not in gaps
        ]
        target = None if k in gaps else (targets[[rows[row] for row in counting]], counting)
        yield inputs[[sample or 0 for sample in rows]], target


def load(network):
    torch.manual_seed(0)
    return from_model_file(HERE / f"{network}.toml")


def run(case):
    """The golden tensors of one case. Adds to `case` what a test needs to repeat it."""
    net, input_shape = load(case["network"])
    inputs = noise(1, SAMPLES, *input_shape)
    output_shape = list(load(case["network"])[0].double()(inputs[:2])[0].shape[1:])
    net, loss, window = net.double(), case["loss"], case["window"]
    optimizer, options = OPTIMIZERS[case["optimizer"]]
    flags = {"optimizer": optimizer.__name__.lower()} | options
    case["flags"] = [f"--{key.replace('_', '-')}={value}" for key, value in flags.items()]
    case |= {"samples": SAMPLES, "input": input_shape, "output": output_shape}
    if loss == "none":
        return {"outputs": net.eval()(inputs)[0]} | state_dict(net)

    def loss_of_rows(output, target):
        values, rows = target
        return LOSSES[loss](output[rows], values)

    samples = stream(inputs, targets_for(loss, inputs, output_shape), window, case["gaps"])
    results = list(
        schedule.run(
            net,
            case["balance"],
            samples,
            loss_of_rows,
            partial(
                optimizer, **{key: it for key, it in options.items() if key != "clip_grad_norm"}
            ),
            case["gradients"],
            options.get("clip_grad_norm"),
        )
    )
    return {
        "outputs": torch.stack([output[k % window] for k, (output, _) in enumerate(results)]),
        "losses": torch.tensor([loss for _, loss in results]),
    } | state_dict(net)


def save(tensors, path):
    narrowed = {
        name: value.float() if value.is_floating_point() else value
        for name, value in tensors.items()
    }
    save_file({name: value.detach().contiguous() for name, value in narrowed.items()}, path)


def main():
    every, expected = list(cases()), {}
    for each in every:
        expected |= {f"{each['name']}/{name}": value for name, value in run(each).items()}
    save(expected, HERE / "expected.safetensors")
    for network in {each["network"] for each in every}:
        save(state_dict(load(network)[0]), HERE / f"{network}.safetensors")
    (HERE / "cases.json").write_text(
        "[\n" + ",\n".join(json.dumps(each) for each in every) + "\n]\n"
    )


if __name__ == "__main__":
    main()
