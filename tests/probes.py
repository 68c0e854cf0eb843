"""Plug-ins that write down what a job does with them, one line of JSON a call."""

import json
import multiprocessing
import os
import time
from pathlib import Path

import torch

from bjork import BjorkError
from bjork.data.formats.checkpoint import read_checkpoint
from bjork.recon import CgSense

LOG = Path("probe.jsonl")


def note(**facts):
    with LOG.open("a") as file:
        print(json.dumps(facts), file=file)


def noted(name):
    return [facts[name] for facts in map(json.loads, LOG.read_text().splitlines()) if name in facts]


class Recon(CgSense):
    def forward(self, operator, samples):
        note(device=samples.device.type)
        if torch.is_grad_enabled():
            has_others = torch.distributed.is_initialized()
            note(
                slices=len(samples),
                process=os.getpid(),
                processes=torch.distributed.get_world_size() if has_others else 1,
                children=len(multiprocessing.active_children()),
                saved_step=None if has_others else read_checkpoint(Path("run")).global_step,
            )
        return super().forward(operator, samples)


class CountingRecon(CgSense):
    def forward(self, operator, samples):
        note(slices=len(samples))
        return super().forward(operator, samples)


class FailingRecon(CgSense):
    """One process fails in its first step. With ``others_hang`` they never notice, as over NCCL."""

    def __init__(self, rank, others_hang):
        super().__init__(iterations=2)
        self.rank, self.others_hang = rank, others_hang

    def forward(self, operator, samples):
        if torch.is_grad_enabled():
            if torch.distributed.get_rank() == self.rank:
                raise BjorkError("this process alone fails")
            if self.others_hang:
                time.sleep(1000)
        return super().forward(operator, samples)


class Model(torch.nn.Module):
    def __init__(self, start, factor=1.0):
        super().__init__()
        self.k = torch.nn.Parameter(factor * torch.from_numpy(start.k))
        self.unused = torch.nn.Parameter(torch.ones(()))

    def forward(self):
        return self.k


def loss(image, reference, offset=0):
    return (image - reference).abs().mean() + offset
