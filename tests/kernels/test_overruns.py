"""The kernels check no bounds, so their callers must leave the slack that they need."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
def test_no_kernel_touches_memory_outside_its_arrays():
    program = Path(__file__).with_name("guarded.py")
    run = subprocess.run([sys.executable, program], capture_output=True, text=True, check=False)
    assert run.stdout.startswith("survived:"), run.stderr
    unchecked = {"run", "clip_and_add", "_run_passes", "compare_bytes", "finish", "_gather"}
    assert unchecked <= set(run.stdout.split())
    # The program ends with an overrun of its own, to show that the guards work.
    assert -run.returncode in (signal.SIGSEGV, signal.SIGBUS), run.stderr
    assert "overrun_on_purpose" in run.stderr
