"""The listing of the paper's section IV, on a stream that drifts slowly.

python examples/paper_listing.py [lambda]
"""

import sys
from collections.abc import Callable

import torch
from torch import nn

from partime.balancing import balance_pipeline_partitions
from partime.pipeline import Pipeline

torch.manual_seed(0)
net = nn.Sequential(
    nn.Conv2d(3, 8, 3, padding=1),
    nn.BatchNorm2d(8),
    nn.ReLU(),
    nn.Conv2d(8, 8, 3, padding=1),
    nn.ReLU(),
    nn.Conv2d(8, 1, 3, padding=1),
)
first, last = torch.rand(2, 1, 3, 16, 16)
frames = [first.lerp(last, time / 200) for time in range(200)]
stream = [(frame, frame.mean(1, keepdim=True)) for frame in frames]
sample_input, sample_target = stream[0]

gpus = torch.cuda.device_count()
devices = [f"cuda:{index}" for index in range(gpus)][:3] or ["cpu", "cpu"]
cuda_graph = True
loss_fn: Callable[..., torch.Tensor] = (
    (lambda output, target: (output - target).square().mean()) if sys.argv[1:] else nn.MSELoss()
)
optim_settings = (torch.optim.Adam, {"lr": 3e-3})

balance = balance_pipeline_partitions(net, devices, len(devices))

pipeline = Pipeline(
    net, sample_input, balance, devices, cuda_graph, loss_fn, sample_target, optim_settings
)

for idx, (inp, target) in enumerate(stream):
    pipeline.forward(inp, target)
    if idx < len(pipeline.stages) - 1:
        continue
    else:
        outputs = pipeline.outputs_buffer
        loss = pipeline.loss_buffer
        if idx % 40 == 3:
            print(f"step {idx}: loss {loss:.5f}, outputs {tuple(outputs.shape)}")

net.load_state_dict(pipeline.state_dict())
print(f"back in PyTorch: loss {loss_fn(net(frames[-1]), stream[-1][1]):.5f}")
