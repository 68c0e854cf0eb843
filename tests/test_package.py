import ast
import os
import re
import sys
import zipfile
from pathlib import Path

import pytest
from helpers import TINY, command

ROOT = Path(__file__).parents[1]
# A module may import from its own part, and from parts in later rows.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"api"},
    {"config"},
    {"training", "measured"},
    {"evaluation"},
    {"reports"},
    {"simulation"},
    {"data"},
    {"formats"},
    {"raw"},
    {"contents"},
    {"sequence"},
    {"pulseq"},
    {"trajectory"},
    {"hardware"},
    {"delays"},
    {"coils"},
    {"recon"},
    {"operators"},
    {"interpolation", "idle_keys"},
    {"values", "releases"},
    {"destinations", "own_parts"},
    {"files", "settings", "progress", "memory", "on_demand", "threads", "notes", "code_digest", "orientation"},
    {"errors", "termination"},
]


def test_imports_run_one_way():
    depth = {part: index for index, layer in enumerate(LAYERS) for part in layer}
    for path in (ROOT / "bjork").rglob("*.py"):
        part = path.relative_to(ROOT / "bjork").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
            for name in [f"{node.module}.{name}" for name in names] if isinstance(node, ast.ImportFrom) else names:
                top, *rest = name.split(".")
                assert top != "hydra" or part == "cli", path
                assert top != "pytorch_lightning" or part == "training", path
                assert top != "bjork" or rest[0] == part or depth[rest[0]] > depth[part], (path, name)


def test_import_is_light():
    loaded = command("-c", "import sys, bjork; print(*sys.modules)", launcher=[sys.executable]).stdout.split()
    assert "bjork" in loaded and not {"torch", "pytorch_lightning", "hydra", "sigpy", "matplotlib", "numba"} & set(
        loaded
    )


@pytest.mark.slow
def test_the_manuals_python_examples():
    scope = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(encoding="utf-8"), re.S):
        exec(example, scope)
    assert scope["bjork"].check("scan.seq").passes and scope["omega"].grad.abs().max() > 0


@pytest.mark.slow
def test_the_wheel_trains_outside_the_checkout(tmp_path):
    command("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, launcher=[sys.executable], cwd=ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall("site")
    assert Path("site/bjork/py.typed").exists()
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    where = command("-c", "import bjork.config as c; print(c.CONFIGS)", launcher=[sys.executable], env=environment)
    assert where.stdout.startswith(str(tmp_path / "site"))
    assert "Gain" in command("train", *TINY, "nufft.engine=sparse", env=environment).stdout
