"""Tells how far learning has come: on the terminal, and on request in Weights & Biases.

By default that gets numbers and settings, but no images and no paths.
"""

import logging
import netrc
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

import pytorch_lightning as pl

from bjork.core.progress import progress
from bjork.core.settings.values import flatten
from bjork.data.formats.checkpoint import Checkpoint
from bjork.learning.module import TrajectoryLearner
from bjork.learning.settings import LoggerSettings
from bjork.trajectory.designs.table import HAND_DESIGNS

log = logging.getLogger(__name__)

# Any other text in the settings may be a path, also in a user's own reconstruction.
SAFE_TEXT_KEYS = {
    *("name", "based_on", "recon._target_", "recon.gradient", "recon.wavelet", "scanner.norm", "nufft.engine"),
    *("trainer.loss", "trainer.schedule", "trainer.accelerator", "trajectory.model", "trajectory.init_kind"),
}
SAFE_WORDS = {*HAND_DESIGNS, "simulated", "projection", "penalty", "1.4", "1.5"}
# W&B would otherwise collect the command line, the console's output, the host's name and the git state.
NO_METADATA: dict[str, Any] = {
    "console": "off",
    "host": "",
    "disable_git": True,
    "save_code": False,
    "disable_job_creation": True,
    "x_disable_meta": True,
    "x_disable_stats": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
}


class ProgressDisplay(pl.Callback):
    def __init__(self, learner: TrajectoryLearner, split: str) -> None:
        self.learner, self.split = learner, split
        self.started = time.monotonic()
        self.shown = ExitStack()

    def on_train_start(self, *_: Any) -> None:
        steps_to_do = self.learner.steps - self.learner.progress.global_step
        self.advance = self.shown.enter_context(progress("Learning", steps_to_do))

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        record = self.learner.progress
        step, psnr, ssim = record.validations[-1]
        quality = f"{self.split} {psnr:.2f} dB, SSIM {ssim:.3f}"
        self.advance(quality)
        if step == record.global_step:
            log.info("Step %d/%d: %s (%.0f s)", step, self.learner.steps, quality, time.monotonic() - self.started)

    def on_train_end(self, *_: Any) -> None:
        self.shown.close()

    def on_exception(self, *_: Any) -> None:
        self.shown.close()


def _logged_in() -> bool:
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    with suppress(OSError, netrc.NetrcParseError):
        if netrc.netrc(os.environ.get("NETRC")).authenticators(host):
            return True
    return bool(os.environ.get("WANDB_API_KEY"))


def _is_safe(key: str, value: Any) -> bool:
    if isinstance(value, list):
        return all(_is_safe(key, item) for item in value)
    if value is None or isinstance(value, int | float):
        return True
    return key in SAFE_TEXT_KEYS or str(value) in SAFE_WORDS


class WandbLog(pl.Callback):
    def __init__(self, run: Any, progress: Checkpoint) -> None:
        self.run, self.progress = run, progress

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        step, psnr, ssim = self.progress.validations[-1]
        values = {"loss": self.progress.losses[-1]}
        if step == self.progress.global_step:
            values |= {"val_psnr": psnr, "val_ssim": ssim}
        self.run.log(values, step=self.progress.global_step)


@contextmanager
def tracking(options: LoggerSettings, progress: Checkpoint, folder: Path | None) -> Iterator[list[pl.Callback]]:
    """Keep one W&B run open for the length of the block, if one is asked for. A resumed job opens a new run."""
    if options.kind != "wandb":
        yield []
        return
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    mode: Any = options.mode
    if mode == "auto":
        mode = os.environ.get("WANDB_MODE") or ("online" if _logged_in() else "offline")
    config = flatten(progress.settings)
    if not options.send_paths:
        config = {key: value for key, value in config.items() if _is_safe(key, value)}
    log.info("Logging to Weights & Biases (%s).", mode)
    with wandb.init(
        project=options.project,
        entity=options.entity,
        dir=folder,
        config=config,
        mode=mode,
        settings=wandb.Settings(quiet=True, **NO_METADATA),
    ) as run:
        yield [WandbLog(run, progress)]
        if folder and options.send_images:
            figures = (folder / "figures").glob("*.png")
            run.log({path.stem: wandb.Image(str(path)) for path in figures})
