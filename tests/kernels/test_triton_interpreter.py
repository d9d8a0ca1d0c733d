"""Triton chooses its interpreter when it is imported, so those tests get a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

from triton_harness import needs_triton


@needs_triton
def test_triton_under_the_interpreter():
    tests = Path(__file__).with_name("triton_interpreted.py")
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", tests, "--tb=short"],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert "skipped" not in run.stdout
