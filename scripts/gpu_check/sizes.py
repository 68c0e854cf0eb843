"""How large each part's work is: in full for a GPU, and small for a trial of the check itself."""

from typing import Any, NamedTuple

from scripts.paper.jacobian_cost import SIZES
from scripts.shared.measure import PAPER, Case


class Sizes(NamedTuple):
    """The experiments' entries are keywords of ``bjork.learn``."""

    selftest_matrix: int
    gradient_2d: Case
    gradient_3d: Case
    tables: dict[str, Case]
    paper: dict[str, Any]
    paper_recons: list[str]
    coils: int
    wave120: dict[str, Any]
    timed_steps: int


FULL = Sizes(
    selftest_matrix=320,
    gradient_2d=PAPER,
    gradient_3d=((96, 96, 96), 8, 512, 192),
    tables=SIZES,
    paper={"matrix": 320},
    paper_recons=["cg_sense", "cs", "modl"],
    coils=16,
    wave120={"matrix": [120, 120, 90], "shots": 900, "samples": 512, "dwell_us": 5},
    timed_steps=20,
)
SMALL = Sizes(
    selftest_matrix=16,
    gradient_2d=((16, 16), 2, 4, 32),
    gradient_3d=((8, 8, 8), 1, 16, 16),
    tables={"16²": ((16, 16), 2, 1, 32)},
    paper={"matrix": 32, "shots": 2, "samples": 128},
    paper_recons=["cg_sense"],
    coils=2,
    wave120={"matrix": [8, 16, 8], "shots": 6, "samples": 64, "dwell_us": 20},
    timed_steps=1,
)
