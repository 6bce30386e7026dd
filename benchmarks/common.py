"""Arguments, timing and printing, shared by the benchmarks."""

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

Annotated = tuple[str, np.ndarray, np.ndarray]  # a name, an image and its mask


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


def clock_and_cpu(work: Callable[[], object]) -> tuple[float, float]:
    start = time.process_time()
    return timed(work), time.process_time() - start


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


def rare_cases(images: Iterable[Annotated]) -> list[Annotated]:
    """Cases with one rare class, made from (name, image, mask).

    Of several classes only the smallest is kept, so the others become background that strokes may
    miss. With one class, the case is the window of 192 pixels with the least of it, if that is
    over 400 pixels and under 6 %.
    """
    side = 192
    cases = []
    for name, image, mask in images:
        sizes = {k: size for k, size in enumerate(np.bincount(mask.ravel())) if k and size >= 200}
        if len(sizes) > 1:
            cases.append((name, image, (mask == min(sizes, key=sizes.get)).astype(np.uint8)))
            continue
        windows = [
            np.s_[y : y + side, x : x + side]
            for y in range(0, mask.shape[0] - side + 1, 16)
            for x in range(0, mask.shape[1] - side + 1, 16)
        ]
        windows = [w for w in windows if 400 < np.count_nonzero(mask[w]) < 0.06 * side**2]
        if windows:
            window = min(windows, key=lambda w: np.count_nonzero(mask[w]))
            cases.append((name, np.ascontiguousarray(image[window]), mask[window]))
    return cases


def peak_memory() -> float:
    """MiB, for this process alone. Linux only."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024
