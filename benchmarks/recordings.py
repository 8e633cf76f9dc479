"""How fast recordings are read, and whether memory grows with their length: `python -m benchmarks.recordings`."""

import csv
import struct
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from simulator import MICRO_PMU, Simulation, feeder_33
from simulator.c37118 import Pmu, Stream
from ybus.recordings.options import ReadOptions
from ybus.recordings.recording import Recording

LENGTH = 4_000
GRID = feeder_33()
NAMES = ["time", *(f"{bus}_{q}_{part}" for part in ("mag", "deg") for q in "vi" for bus, _ in GRID.nodes)]


def blocks(count: int) -> Iterator[np.ndarray]:
    for batch in Simulation(GRID, meters=MICRO_PMU, rate=30, start=1.7e9).batches(count, 1000):
        phasors = np.hstack([batch.v, batch.i])
        yield np.column_stack([batch.t, abs(phasors), np.angle(phasors, deg=True)]).round(6)


def write_csv(path: Path, count: int) -> None:
    with path.open("w") as file:
        print(*NAMES, sep=",", file=file)
        for block in blocks(count):
            np.savetxt(file, block, "%.6f", ",")


def write_xlsx(path: Path, count: int) -> None:
    import openpyxl

    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet()
    sheet.append(NAMES)
    for block in blocks(count):
        for row in block.tolist():
            sheet.append(row)
    workbook.save(path)


def write_parquet(path: Path, count: int) -> None:
    import pyarrow
    import pyarrow.parquet

    with pyarrow.parquet.ParquetWriter(path, pyarrow.schema(dict.fromkeys(NAMES, pyarrow.float64()))) as writer:
        for block in blocks(count):
            writer.write_table(pyarrow.table(list(block.T), NAMES))


def write_comtrade(path: Path, count: int) -> None:
    channels = [f"{k},{name},,,,1,0,0,-1e9,1e9,1,1,P" for k, name in enumerate(NAMES[1:], 1)]
    start = "14/11/2023,22:13:20.000000"
    head, tail = ["feeder,,2013", f"{len(channels)},{len(channels)}A,0D"], ["60", "1", f"30,{count}", start, start]
    path.write_text("\n".join([*head, *channels, *tail, "FLOAT32"]))
    with path.with_suffix(".dat").open("wb") as file:
        for number, row in enumerate((row for block in blocks(count) for row in block), 1):
            file.write(struct.pack("<II", number, 0) + row[1:].astype("<f4").tobytes())


def write_pcap(path: Path, count: int) -> None:
    stream = Stream(1, [Pmu(bus, k, ["V1"], ["I1"]) for k, (bus, _) in enumerate(GRID.nodes)])
    with path.open("wb") as file:
        sent = 0

        def send(frame: bytes) -> None:
            nonlocal sent
            packet = struct.pack(">BxH5xB10xHHI4xB7x", 0x45, 40 + len(frame), 6, 4712, 50_000, sent, 5 << 4) + frame
            file.write(struct.pack("<8xII", len(packet), len(packet)) + packet)
            sent += len(frame)

        file.write(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 2**16, 101))
        send(stream.configuration_frame(0))
        for block in blocks(count):
            sizes, angles = np.hsplit(block[:, 1:], 2)
            for t, phasors in zip(block[:, 0], sizes * np.exp(1j * np.radians(angles)), strict=True):
                send(stream.data_frame(t, list(phasors.reshape(2, -1).T)))


WRITERS: dict[str, Callable[[Path, int], None]] = {
    "csv": write_csv,
    "xlsx": write_xlsx,
    "parquet": write_parquet,
    "cfg": write_comtrade,
    "pcap": write_pcap,
}


def measure(path: Path, count: int) -> tuple[float, float]:
    """CPU seconds to read the file as samples, and the peak memory in MB."""
    start = time.process_time()
    with Recording([path], ReadOptions()) as recording:
        assert sum(len(t) for t, _ in recording.samples()) == count
    # Unlike ru_maxrss, this peak is not inherited from the parent.
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return time.process_time() - start, int(peak.split()[1]) / 1024


def bare_parse(path: Path) -> float:
    """CPU seconds to do no more than parse a CSV file's numbers."""
    start = time.process_time()
    with path.open() as file:
        next(file)
        for row in csv.reader(file):
            list(map(float, row))
    return time.process_time() - start


def main() -> None:
    print(f"| File | Time for {10 * LENGTH:,} samples, against {LENGTH:,} | Against bare `csv` | Peak memory |")
    print("|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for suffix, write in WRITERS.items():
            path, results = Path(folder, f"recording.{suffix}"), []
            for count in (LENGTH, 10 * LENGTH):
                write(path, count)
                # A new process for each, since a process's peak never falls.
                with ProcessPoolExecutor(1, get_context("spawn")) as process:
                    results.append(process.submit(measure, path, count).result())
            (short, low), (long, high) = results
            bare = bare_parse(path.with_suffix(".csv"))
            print(
                f"| `.{suffix}` | {long / short:.1f} × | {long / bare:.1f} × | {low:.0f} and {high:.0f} MB |",
                flush=True,
            )


if __name__ == "__main__":
    main()
