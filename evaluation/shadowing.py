"""Imported first, to say so plainly when a user's own ``policies`` stands in the place of ours."""

import importlib.util
import sys
from pathlib import Path


def _check() -> None:
    spec = importlib.util.find_spec("policies")
    if spec is None or any(Path(folder, "base_stock.py").exists() for folder in spec.submodule_search_locations or []):
        return
    theirs = spec.origin or next(iter(spec.submodule_search_locations or []))
    message = f"{theirs} hides perish's package 'policies': rename it, or keep its folder off Python's path"
    # Python sets the first argument to -m while it looks for the module to run.
    if sys.argv and Path(sys.argv[0]).stem in ("-m", "perish"):
        print(f"error: {message}", file=sys.stderr)
        raise SystemExit(2)
    raise ImportError(message)


_check()
