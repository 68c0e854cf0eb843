"""The paper's Tables I and II: time and memory of the Gram and inverse Jacobians, against autodiff."""

import argparse
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from bjork import SenseNufft
from bjork.core.files import write_text
from scripts.paper.bilinear import AutodiffNufft, gradients
from scripts.shared.measure import Case, machine, problem, seconds_and_megabytes, table

SIZES: dict[str, Case] = {
    "40²": ((40, 40), 8, 1, 80),
    "400²": ((400, 400), 8, 16, 1280),
    "200×200×100": ((200, 200, 100), 8, 128, 400),
}
METHODS = {"Bjork": "Bjork", "grid": "Autodiff, grid", "table": "Autodiff, table"}
Measure = Callable[..., tuple[float, float]]


def prepare(case: Case, operation: str, method: str, device: str) -> Callable[[], Any]:
    def work(omega: Any, maps: Any, x: Any) -> None:
        omega, x = omega.requires_grad_(), x.requires_grad_()
        operator = SenseNufft(omega, maps) if method == "Bjork" else AutodiffNufft(omega, maps, method)
        gradients(operator, operation, omega, x, lam=1e-3)

    data = problem(*case, device)
    tiny = problem((16,) * len(case[0]), 8, 1, 8, device)
    work(*(tiny if device == "cpu" else data))  # loads the code, which a GPU compiles for each size
    return lambda: work(*data)


def cost_table(sizes: Mapping[str, Case], device: str, measure: Measure, everything: bool = True) -> str:
    def cell(case: Case, operation: str, method: str) -> str:
        is_huge = len(case[0]) == 3 and operation == "inverse" and method != "Bjork"
        if is_huge and not everything:
            return "not run"
        try:
            seconds, megabytes = measure(prepare, case, operation, method, device)
        except torch.OutOfMemoryError:
            return "too large"
        return f"{seconds:.3g} s, {megabytes:,.0f} MB"

    def rows() -> Iterator[list[str]]:
        for size, case in sizes.items():
            for operation in ("gram", "inverse"):
                yield [size, operation, *(cell(case, operation, method) for method in METHODS)]

    return table("Time and growth of peak memory", ["Size", "Jacobian", *METHODS.values()], rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--everything", action="store_true", help="also autodiff's 3D inverse: tens of GB")
    parser.add_argument("--output", type=Path, default=Path("outputs/jacobian_cost.md"))
    arguments = parser.parse_args()
    costs = cost_table(SIZES, arguments.device, seconds_and_megabytes, arguments.everything)
    write_text(arguments.output, machine(arguments.device) + costs)


if __name__ == "__main__":
    main()
