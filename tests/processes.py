"""Running Python as a user would, in a process of its own."""

import os
import subprocess
import sys


def python(*arguments, cwd, **environment):
    """What a run that must succeed prints."""
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
