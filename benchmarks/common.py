"""Arguments, timing and printing, shared by the benchmarks."""

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="holds <set>/images/*.png and <set>/masks/*.png")
    return parser


def timed(work: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, as the docs hold it."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def megapixel(data: Path) -> tuple[np.ndarray, np.ndarray]:
    """The scoreboard's image for timing, and its mask."""
    from imageio.v3 import imread

    path = sorted(data.glob("chase_db1/images/*.png"))[0]
    return imread(path), imread(path.parents[1] / "masks" / path.name)


def peak_memory() -> float:
    """MiB, for this process alone. Linux only."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024
