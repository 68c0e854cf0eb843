"""``bjork scantime``."""

from typing import TYPE_CHECKING

from bjork.commands import Command
from bjork.commands.evaluate import SHARED_USUAL_KEYS, complete, job_and_folder
from bjork.commands.train import OutputKeys
from bjork.learning.evaluation.settings import ScanTimeSettings

if TYPE_CHECKING:
    from bjork.commands.cli.request import Request


class ScanTimeKeys(ScanTimeSettings, OutputKeys):
    """With the folder, which is no part of a sweep's settings."""


def run(request: "Request") -> None:
    from bjork.learning.evaluation.scan_time_sweep import sweep_scan_times

    result = sweep_scan_times(*job_and_folder(request, ScanTimeKeys, ScanTimeSettings, "scantime"))
    results = f"Results: {result.folder}/scan_time.csv and scan_time.html"
    print(result.table, *result.notes, results, result.answer, sep="\n")


COMMAND = Command(
    ScanTimeKeys,
    run,
    "RUN spiral 'sweep.shots=[4,8,12]' 'sweep.dwell_us=[4,8]' target.psnr=40",
    bare_keys=("trajectories",),
    groups={"protocol": "none"},
    usual_keys=f"protocol.snr sweep.shots sweep.samples sweep.dwell_us target.psnr target.ssim {SHARED_USUAL_KEYS}",
    builds_recon=True,
    complete=complete,
)
