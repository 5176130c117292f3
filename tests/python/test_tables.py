"""Tables as pandas and pyarrow write them, compressed too, and what the log says of them."""

import datetime
import decimal
import gzip
import json
import struct
import subprocess
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

VALUES = np.random.default_rng(0).normal(size=(300, 3))
FRAME = pd.DataFrame(VALUES, columns=list("xyz"))


def run(work, flags, width=3, piped=None, memory="unlimited"):
    """The results of a network that changes nothing, the log, and the exit status."""
    (work.folder / "m.toml").write_text(f'input = [{width}]\nlayers = [{{ type = "identity" }}]')
    line = f"ulimit -v {memory}; exec partime run --workers 1 --model m.toml --outputs - {flags}"
    text = (work.folder / piped).read_bytes() if piped else b""
    done = subprocess.run(
        ["bash", "-c", line], cwd=work.folder, input=text, capture_output=True, timeout=180
    )
    log = done.stderr.decode()
    assert "panicked" not in log and done.returncode in (0, 1, 2), log
    return [json.loads(line) for line in done.stdout.splitlines()], log, done.returncode


def outputs(results):
    return np.array([result["output"] for result in results], "f4")


def assert_reads(work, flags, expected, **options):
    results, log, status = run(work, flags, np.shape(expected)[1], **options)
    assert status == 0, log
    np.testing.assert_array_equal(outputs(results), np.asarray(expected, "f4"))
    return results, log


def assert_refuses(work, flags, words, **options):
    _, log, status = run(work, flags, **options)
    assert status != 0 and words in log, log


@pytest.mark.parametrize("name", ["t.csv.gz", "t.csv.zip"])
def test_compressed_tables_come_from_files_and_pipes(work, name):
    FRAME.to_csv(work.folder / name)
    assert_reads(work, f"--input {name}", VALUES)
    assert_reads(work, "--input -", VALUES, piped=name)


@pytest.mark.parametrize("codec", ["none", "snappy", "gzip", "zstd", "lz4"])
def test_parquet_is_read_in_every_compression(work, codec):
    shuffled = FRAME.sample(frac=1, random_state=0)
    shuffled.to_parquet(work.folder / "t", compression=codec, row_group_size=70)
    results, _ = assert_reads(work, "--input t", shuffled.to_numpy())
    assert [int(result["__index_level_0__"]) for result in results] == list(shuffled.index)


@pytest.mark.parametrize("unit, zone", [("ns", None), ("us", "UTC"), ("ms", None)])
def test_parquet_has_the_times_gaps_and_labels_of_other_tables(work, unit, zone):
    times = pd.date_range("2024-01-01", periods=4, freq="h", unit=unit, tz=zone, name="at")
    columns = {"a": [1, np.nan, 3, 4], "b": pd.array([5, 6, None, 8], "Int64")}
    frame = pd.DataFrame(columns | {"is": pd.Categorical(["up", "down", None, "up"])}, times)
    frame.to_parquet(work.folder / "t.parquet")
    held = frame[["a", "b"]].ffill().to_numpy("f4")
    flags = "--input t.parquet --target-columns is --loss cross-entropy"
    results, _ = assert_reads(work, flags, held)
    assert [result["at"] for result in results] == [str(time) for time in times]
    losses = np.logaddexp(*held.T) - held[range(4), [1, 0, 0, 1]]
    losses[2] = np.nan
    np.testing.assert_allclose([r.get("loss", np.nan) for r in results], losses, atol=1e-5)


def test_parquet_of_every_type_from_a_pipe_and_as_targets(work):
    columns = {
        "day": [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)],
        "half": np.array([0.1, 2], "f2"),
        "single": np.array([0.1, 1e-30], "f4"),
        "large": np.array([2**63, 1], "u8"),
        "price": [decimal.Decimal("1.234"), decimal.Decimal("-0.050")],
        "on": [True, False],
        "acc": [{"x": 1, "v": [2.5, 3]}, {"x": 4, "v": [5, 6]}],
        "picture": [b"\xff\xd8", b"\xff\0"],
        "note": ['"a"\n', None],
    }
    pq.write_table(pa.table(columns), work.folder / "t.parquet", data_page_version="2.0")
    expected = [
        [np.float16(0.1), 0.1, 2**63, 1.234, 1, 1, 2.5, 3],
        [2, 1e-30, 1, -0.05, 0, 4, 5, 6],
    ]
    results, _ = assert_reads(work, "--input -", np.array(expected, "f8"), piped="t.parquet")
    assert results[1]["day"] == "2024-01-02"
    flags = "--input t.parquet --columns acc.x --targets t.parquet --target-columns acc.v.1"
    results, _ = assert_reads(work, flags + " --loss mse", [[1], [4]])
    assert [result["loss"] for result in results] == [2.25, 1]


def test_unusable_parquet_is_refused(work):
    path = work.folder / "t.parquet"
    FRAME.to_parquet(path, write_page_checksum=True)
    whole = path.read_bytes()
    assert_refuses(work, "--input t.parquet --follow", "leave out --follow")
    for damaged in (whole[:-20], whole[:900] + b"\0" * 8 + whole[908:]):
        path.write_bytes(damaged)
        assert_refuses(work, "--input t.parquet", "truncated or damaged")
    FRAME.to_parquet(path, compression="brotli")
    assert_refuses(work, "--input t.parquet", "with snappy, gzip, zstd or lz4")


def endless(start, filling):
    """gzip that unpacks to 16 GiB."""
    return gzip.compress(start) + gzip.compress(filling * (1 << 24)) * 1024


def test_what_expands_past_a_limit_is_refused_under_a_memory_cap(work):
    shape = b"{'descr': '<f4', 'fortran_order': False, 'shape': (1, 4294967296)}\n"
    files = {
        "a.csv.gz": (endless(b"x,y,z\n1,2,", b"3"), "limit of 4 MiB"),
        "b.csv.gz": (endless(b"", b"\0"), "limit of 64 MiB"),
        "c.jsonl.gz": (endless(b'{"x": "', b"a"), "limit of 4 MiB"),
        "d.npy.gz": (
            endless(b"\x93NUMPY\1\0" + struct.pack("<H", len(shape)) + shape, b"\0"),
            "limit",
        ),
        "e.y4m.gz": (endless(b"YUV4MPEG2 W32768 H32768\nFRAME\n", b"\0"), "limit"),
    }
    for name, (content, words) in files.items():
        (work.folder / name).write_bytes(content)
        assert_refuses(work, f"--input {name}", words, memory=1_000_000)
    assert_refuses(work, "--input -", "limit of 4 MiB", piped="a.csv.gz", memory=1_000_000)
    with zipfile.ZipFile(work.folder / "f.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("f.csv", b"1" * (8 << 20))
    assert_refuses(work, "--input f.zip", "limit of 4 MiB", memory=1_000_000)
    for cell, words in (
        ("a" * (129 << 20), "128 MiB"),
        ("a" * (5 << 20), "4 MiB"),
        ([0] * 70000, "65536"),
    ):
        pq.write_table(pa.table({"x": [cell]}), work.folder / "g.parquet", compression="zstd")
        assert_refuses(work, "--input g.parquet", words, memory=1_000_000)


def test_the_log_says_once_what_was_skipped(work):
    above = "Rig 7\nRate,100\n\nx,y,z\nV,V,V\n"
    (work.folder / "t.csv").write_text(f"{above}1,2,3\n# paused\n{above}4,5,6\n7,8,9\0\0\0\0")
    _, log = assert_reads(work, "--input t.csv --epochs 2", [[1, 2, 3], [4, 5, 6]] * 2)
    for words in (
        'the header is line 4; skipped lines 1 to 2 and line 5, starting "Rig 7"',
        "line 7 is a comment",
        "line 8 repeats a line above the data",
        "line 14 is cut short by zero bytes",
    ):
        assert log.count(words) == 1, log
    assert "--header" not in log


def test_a_guess_at_the_header_is_said_and_can_be_overruled(work):
    rows = [[400, 410, 420], [400.5, 409.5, 421.5], [399.5, 411.5, 419.5]]
    (work.folder / "t.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    _, log = assert_reads(work, "--input t.csv", rows)
    assert "line 1 is taken for data; if it is a header, give --header yes" in log
    for answer, expected in (("yes", rows[1:]), ("no", rows)):
        assert "--header" not in assert_reads(work, f"--input t.csv --header {answer}", expected)[1]
