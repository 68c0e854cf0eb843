"""``bjork train``."""

import torch
from omegaconf import DictConfig

from bjork.cli.config import Request, resolved, typed
from bjork.cli.resources import build_recon, output_folder, pick_device, recon_config
from bjork.training.folder import RunFolder, binding
from bjork.training.run import train
from bjork.training.settings import Training


def run(request: Request, config: DictConfig) -> None:
    values = resolved(config)
    settings = typed(Training, values, unused=("lam", "output_dir"))
    record = settings.model_dump(mode="json")
    scans = [record["data"][key] for key in ("root", "train", "val")]
    identity = [binding(record), scans, settings.trainer.max_steps, settings.trainer.epochs, request.sweep_label]
    folder = RunFolder(output_folder(request, values["output_dir"], settings.name, identity))
    device = pick_device(settings.trainer, settings.nufft.engine)
    spiral_recon = build_recon(recon_config(request, settings.trajectory.spiral.tune_with))
    torch.manual_seed(settings.seed)
    for line in train(settings, build_recon(settings.recon), spiral_recon, device, folder):
        print(line)
