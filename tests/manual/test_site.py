"""The manual as a site, and its generated parts."""

import json
import shutil
import subprocess
import sys

import pytest

from scripts.manual.reference import PAGES
from scripts.manual.saving import ROOT


def build(root, site):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", site]
    return subprocess.run(command, cwd=root, capture_output=True, text=True)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_a_reference_page_says_what_the_code_says(path):
    assert path.read_text(encoding="utf-8") == PAGES[path](), "run make docs"


def test_the_site_has_no_broken_link_and_can_be_searched(tmp_path):
    built = build(ROOT, tmp_path / "site")
    assert built.returncode == 0, built.stderr
    index = json.loads((tmp_path / "site/search/search_index.json").read_text(encoding="utf-8"))
    pages_on_girf = {entry["location"].split("#")[0] for entry in index["docs"] if "GIRF" in entry["text"]}
    assert {"gradients.html", "conventions.html"} <= pages_on_girf


def test_each_kind_of_broken_link_fails_the_build(tmp_path):
    root = tmp_path / "clone"
    (root / "docs").mkdir(parents=True)
    (root / "scripts/manual").mkdir(parents=True)
    shutil.copy(ROOT / "scripts/manual/site_hooks.py", root / "scripts/manual")
    without_nav = (ROOT / "mkdocs.yml").read_text(encoding="utf-8").split("\nnav:")[0]
    (root / "mkdocs.yml").write_text(without_nav)
    (root / "data").mkdir()
    (root / "data/README.md").write_text("# fastMRI\n")
    (root / "CONTRIBUTING.md").write_text("# Contributing\n")
    (root / "docs/page.md").write_text("# Page\n[a](../examples/gone.py) ![b](figures/gone.png)\n")
    (root / "README.md").write_text("# Home\n[c](docs/gone.md) [d](docs/page.md#gone) [e](docs/page.md#page)\n")

    built = build(root, tmp_path / "site")

    assert built.returncode != 0
    warnings = [line for line in built.stderr.splitlines() if line.startswith("WARNING")]
    broken = ["examples/gone.py", "figures/gone.png", "gone.md", "#gone"]
    assert len(warnings) == len(broken) and all(any(link in line for line in warnings) for link in broken)


def test_the_notebook_shows_its_output():
    notebook = json.loads((ROOT / "examples/scans_to_sequence.ipynb").read_text(encoding="utf-8"))
    code_cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in code_cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in code_cells] == list(range(1, len(code_cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert all(output["output_type"] != "error" for output in outputs)
