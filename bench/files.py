"""How quickly text is read, and the command's peak memory on a large file.

    python bench/files.py {speed,csv,parquet}... [--gigabytes 5] [--folder DIR]

A large file repeats one batch of rows, and is deleted afterwards. Needs Linux, pandas and pyarrow.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dpgauss_jax.data.tables import read_table

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(600_000, 10)).round(6)).add_prefix("c")


def write(kind, path, size):
    with open(path, "wb") as file:
        if kind == "parquet":
            table = pa.Table.from_pandas(FRAME)
            with pq.ParquetWriter(file, table.schema, use_dictionary=False) as writer:
                while file.tell() < size:
                    writer.write_table(table)
            return
        text = FRAME.to_csv(index=False).encode()
        file.write(text)
        while file.tell() < size:
            file.write(text.partition(b"\n")[2])


def speed(path):
    pairs = [
        [
            timeit.timeit(lambda read=read: read(path), number=1)
            for read in (read_table, pd.read_csv)
        ]
        for _ in range(5)
    ]
    return "read_table {:.2f} s, pandas {:.2f} s".format(*np.median(pairs, axis=0))


def memory(path):
    start, budget = time.perf_counter(), ["--epsilon", "1", "--delta", "1e-9"]
    child = subprocess.Popen([sys.executable, "-m", "dpgauss_jax", "fit", path, *budget])
    _, status, usage = os.wait4(child.pid, 0)
    seconds, peak = time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9
    return f"status {status}, peak {peak:.2f} GB, {seconds:.0f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="+", choices=("speed", "csv", "parquet"))
    parser.add_argument("--gigabytes", type=float, default=5)
    parser.add_argument("--folder", help="where the temporary file goes")
    args = parser.parse_args()
    for kind in args.kinds:
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            path = Path(folder) / "table"
            write(kind, path, 0 if kind == "speed" else args.gigabytes * 1e9)
            outcome = speed(path) if kind == "speed" else memory(path)
            print(f"{kind}, {path.stat().st_size / 1e9:.2f} GB: {outcome}", flush=True)


if __name__ == "__main__":
    main()
