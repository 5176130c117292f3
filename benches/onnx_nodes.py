"""Runs ONNX's own node tests. Each must pass or be refused; a wrong one fails the script.

    python benches/onnx_nodes.py [--expanded] [--verbose] [PATTERN]

A case's first input is the sample. Its other inputs become initializers, as in a real network.
"""

import argparse
import re
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import numpy_helper
from onnx.backend.test.case.node import collect_testcases

import partime

# The types that a pipeline holds exactly.
EXACT = {"float32", "int64", "int32", "uint8", "bool"}
DRAWING = {"Bernoulli", "RandomUniformLike", "RandomNormalLike"}


def is_in_scope(model: onnx.ModelProto, inputs: Sequence[Any], outputs: Sequence[Any]) -> bool:
    """Whether it has one right answer, in tensors of those types."""
    kinds = {node.op_type for node in model.graph.node}
    drops = "Dropout" in kinds and len(inputs) == 3 and inputs[1] > 0 and inputs[2]
    arrays = all(
        isinstance(it, np.ndarray | np.generic) and it.dtype.name in EXACT
        for it in [*inputs, *outputs]
    )
    return bool(inputs) and arrays and not drops and not kinds & DRAWING


def verdict(
    model: onnx.ModelProto, inputs: Sequence[Any], outputs: Sequence[Any], file: Path
) -> tuple[str, str]:
    graph, sample = model.graph, np.asarray(inputs[0])
    for declared, value in zip(graph.input[1:], inputs[1:], strict=True):
        graph.initializer.append(numpy_helper.from_array(np.asarray(value), declared.name))
    onnx.save(model, file)
    window = max(len(sample), 1) if sample.ndim else 1
    try:
        with partime.serve(model=file, workers=1, window=window, devices="cpu") as client:
            (result,) = client.stream([sample])
    except partime.Error as error:
        message = " ".join(str(error).split())
        return "wrong" if "panicked" in message else "refused", message
    for found, expected in zip(result.outputs, outputs, strict=True):
        if found.shape != expected.shape:
            return "wrong", f"{found.shape}, not {expected.shape}"
        if not np.allclose(found, expected, rtol=1e-3, atol=1e-5, equal_nan=True):
            return "wrong", f"{found.ravel()[:8]}, not {expected.ravel()[:8]}"
    return "passed", ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="of the cases' names")
    parser.add_argument("--expanded", action="store_true", help="also functions, written out")
    parser.add_argument("--verbose", action="store_true", help="say why each case is refused")
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        cases = collect_testcases(None)
    counts: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for case in cases:
            is_asked = arguments.expanded or "_expanded" not in case.name
            if not (is_asked and re.search(arguments.pattern, case.name)):
                continue
            assert case.model and case.data_sets
            inputs, outputs = case.data_sets[0]
            found, why = "out of scope", ""
            if is_in_scope(case.model, inputs, outputs):
                found, why = verdict(case.model, inputs, outputs, Path(folder) / "case.onnx")
            counts[found] += 1
            if found == "wrong" or (found == "refused" and arguments.verbose):
                print(f"{case.name}: {found}: {why}", flush=True)
    print(f"onnx {onnx.__version__}:", ", ".join(f"{n} {kind}" for kind, n in counts.most_common()))
    sys.exit(counts["wrong"] > 0)


if __name__ == "__main__":
    main()
