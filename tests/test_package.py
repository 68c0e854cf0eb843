import ast
import os
import re
import sys
import zipfile
from pathlib import Path

import pytest
from helpers import TINY, command

ROOT = Path(__file__).parents[1]
# A module may import from its own package, and from later ones.
PACKAGES = ["commands", "learning", "measured", "trajectory", "recon", "data", "scanner", "operators", "core"]


def test_imports_run_one_way():
    assert {path.parent.name for path in ROOT.glob("bjork/*/__init__.py")} == set(PACKAGES)
    assert {path.name for path in ROOT.glob("bjork/*.py")} == {"__init__.py", "__main__.py"}
    for path in ROOT.glob("bjork/*/**/*.py"):
        package, inner, *_ = path.relative_to(ROOT / "bjork").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
            for name in [f"{node.module}.{name}" for name in names] if isinstance(node, ast.ImportFrom) else names:
                top, *rest = name.split(".")
                assert top != "hydra" or (package, inner) == ("commands", "cli"), path
                assert top != "pytorch_lightning" or inner in ("module.py", "batches.py", "training"), path
                assert top != "bjork" or PACKAGES.index(rest[0]) >= PACKAGES.index(package), (path, name)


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
    environment = {**os.environ, "PYTHONPATH": f"{tmp_path / 'site'}{os.pathsep}{os.environ['PYTHONPATH']}"}
    where = command(
        "-c", "import bjork.commands.config as c; print(c.CONFIGS)", launcher=[sys.executable], env=environment
    )
    assert where.stdout.startswith(str(tmp_path / "site"))
    environment["PYTHONPATH"] += os.pathsep + str(ROOT / "tests")
    # A figure would have the fused engine compiled once more, for this copy.
    script = "import helpers, pytest; helpers.skip_drawing(pytest.MonkeyPatch()); import bjork.__main__ as m; m.main()"
    trained = command("train", *TINY, "nufft.engine=sparse", launcher=[sys.executable, "-c", script], env=environment)
    assert "Gain" in trained.stdout
