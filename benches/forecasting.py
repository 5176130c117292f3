"""Scores the forecaster on a table, beside repeating the last row and repeating the last cycle.

    python benches/forecasting.py TABLE.csv --forecast 24 --cycle 24

The table has a header, and a time stamp in its first column. The score is the mean squared error over
the last three quarters, with each column divided by its standard deviation over the first quarter.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from programs import partime

ROWS = 96


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("--forecast", type=int, required=True)
    parser.add_argument("--cycle", type=int, required=True, help=f"in rows, up to {ROWS}")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    args = parser.parse_args()
    table = np.genfromtxt(args.table, delimiter=",", skip_header=1)[:, 1:]
    came = sliding_window_view(table[ROWS:], args.forecast, 0).swapaxes(1, 2)
    past = sliding_window_view(table, ROWS, 0).swapaxes(1, 2)
    forecasts = {
        "the last row": past[:, -1:],
        "the last cycle": past[:, np.arange(args.forecast) % args.cycle - args.cycle],
    }
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "outputs.npy")
        for workers in args.workers:
            run = f"run --model forecaster --forecast {args.forecast} --workers {workers}"
            partime(run, "--input", args.table, "--outputs", outputs)
            forecasts[f"{workers} workers"] = np.load(outputs)
    quarter = len(table) // 4
    for name, forecast in forecasts.items():
        errors = (forecast[: len(came)] - came) / table[:quarter].std(0)
        print(f"{name}: {np.mean(errors[quarter - ROWS :] ** 2):.3f}")


if __name__ == "__main__":
    main()
