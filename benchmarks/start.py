"""How long `mmnn --help` takes, against importing NumPy. Each is the median of 15 processes."""

import statistics
import subprocess
import sys
import time
from pathlib import Path

from common import print_table


def seconds(*command: str | Path) -> float:
    times = []
    for _ in range(15):
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


if __name__ == "__main__":
    ours = seconds(Path(sys.executable).with_name("mmnn"), "--help")
    numpy = seconds(sys.executable, "-c", "import numpy")
    row = [f"{ours:.2f} s", f"{numpy:.2f} s", f"{ours / numpy:.1f}"]
    print_table(["mmnn --help", "import numpy", "Ratio"], [row])
