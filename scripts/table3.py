"""The paper's Table III: learn from radial under each reconstruction, and test under each.

In the UNN row every trajectory has a network of its own, trained for as long as the joint one.
"""

from measure import table
from runs import parser, runs_from

from bjork.files import write_text

RECONS = ["qpls", "cg_sense", "cs", "unn"]


def main() -> None:
    runs = runs_from(*parser(__doc__, "table3").parse_known_args())
    runs.train({recon: [f"recon={recon}", "trajectory.init=radial"] for recon in reversed(RECONS)})
    fixed = {"radial": "radial"} | {recon: runs.paths([recon]) for recon in RECONS[:3]}
    networks = {
        f"unn_for_{n}": ["recon=unn", "trajectory.learn=false", f"trajectory.init={t}"] for n, t in fixed.items()
    }
    runs.train(networks)
    trajectories, weights = f"trajectories=[{runs.paths(RECONS)},radial]", f"weights=[{runs.paths(list(networks))}]"
    results, text = runs.evaluate("test", trajectories, f"recons=[{','.join(RECONS)}]", weights), ""
    for metric, digits in (("psnr", 2), ("ssim", 3)):
        rows = []
        for recon in RECONS:
            means = [entry[metric]["mean"] for entry in results if entry["recon"] == recon]
            rows.append([recon, *(f"**{v:.{digits}f}**" if v == max(means) else f"{v:.{digits}f}" for v in means)])
        text += table(metric.upper(), ["Test \\ learn", *RECONS, "radial"], rows)
    write_text(runs.folder / "table3.md", text)


if __name__ == "__main__":
    main()
