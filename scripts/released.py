"""Keeps ``python scripts/NAME.py`` working for the scripts that releases 0.1.0 and 0.2.0 had in this folder."""

import importlib
import sys
from pathlib import Path


def run(module: str) -> None:
    """Run a script from its present place below ``scripts``, with this process's arguments."""
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    importlib.import_module(f"scripts.{module}").main()
