"""Smaller experiments: the low-accuracy NUFFT, off-resonance, hybrid sampling and coil compression."""

from pathlib import Path
from typing import Any

from measure import table
from runs import Runs, parser, runs_from

from bjork.files import write_text


def _psnr(results: list[dict[str, Any]]) -> list[str]:
    return [f"{entry['psnr']['mean']:.2f}" for entry in results]


def accuracy(runs: Runs, data: Path) -> str:
    """Learn from radial at each accuracy, with two seeds to show the spread, and test accurately."""
    jobs = {
        f"{nufft}_{seed}": [f"nufft={nufft}", f"seed={seed}", "trajectory.init=radial"]
        for nufft in ("accurate", "fast")
        for seed in (0, 1)
    }
    runs.train(jobs)
    psnr = _psnr(runs.evaluate("accuracy", f"trajectories=[{runs.paths(list(jobs))}]"))
    return table(
        "Test PSNR by the NUFFT in training",
        ["NUFFT", "Seed 0", "Seed 1"],
        [["accurate", *psnr[:2]], ["fast", *psnr[2:]]],
    )


def field(runs: Runs, data: Path) -> str:
    """Learn with and without a simulated field, and score both under it on the validation scans."""
    blind = ["field=simulated", "field.correct=false"]
    runs.train({"field_corrected": ["field=simulated"], "field_ignored": blind, "no_field": []})
    rows = []
    for name, settings in (("field_ignored", blind), ("field_corrected", ["field=simulated"])):
        results = runs.evaluate(
            f"{name}_val",
            f"data.test={data / 'val'}",
            f"trajectories=[spiral,{runs.paths(['no_field', name])}]",
            *settings,
        )
        rows.append([name, *_psnr(results)])
    return table(
        "Validation PSNR under the field",
        ["Reconstruction", "Spiral", "Learned without", "Learned with"],
        rows,
    )


def lines(runs: Runs, data: Path) -> str:
    """Learned phase-encode positions against even and variable-density ones."""
    runs.train({"lines": ["experiment=hybrid256", "trainer.max_steps=400"]})
    chosen = ["experiment=hybrid256", f"trajectories=[even_lines,variable_lines,{runs.paths(['lines'])}]"]
    rows = [
        [split, *_psnr(runs.evaluate(f"lines_{split}", *chosen, f"data.test={data / split}"))]
        for split in ("val", "test")
    ]
    return table("PSNR with 60 lines", ["Split", "Even", "Variable density", "Learned"], rows)


def compression(runs: Runs, data: Path) -> str:
    """Sixteen simulated coils on the validation scans, compressed."""
    chosen = [
        f"data.test={data / 'val'}",
        "data.simulated_coils=[16,16]",
        "trajectories=[radial,spiral]",
        "trajectory.spiral.tune=false",
    ]
    rows = [[n, *_psnr(runs.evaluate(f"coils_{n}", *chosen, f"data.virtual_coils={n}"))] for n in (16, 8, 4)]
    return table("Validation PSNR by virtual coils", ["Coils", "Radial", "Spiral"], rows)


def main() -> None:
    studies = {study.__name__: study for study in (accuracy, field, lines, compression)}
    options = parser(__doc__, "studies")
    options.add_argument("study", choices=studies)
    arguments, overrides = options.parse_known_args()
    text = studies[arguments.study](runs_from(arguments, overrides), arguments.data)
    write_text(arguments.output / f"{arguments.study}.md", text)


if __name__ == "__main__":
    main()
