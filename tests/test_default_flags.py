"""The other tests set XLA flags that shorten compiling. Users get the code generator that runs here."""

import os
import subprocess
import sys

from tests.problems import ROOT


def test_the_reference_values_and_the_readme_with_default_flags():
    chosen = ["tests/cost/test_reference.py", "tests/test_docs.py", "-k", "test_reference or README"]
    command, environment = (
        [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", *chosen],
        os.environ | {"XLA_FLAGS": ""},
    )
    finished = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, encoding="utf-8", timeout=900)
    assert finished.returncode == 0, finished.stdout
