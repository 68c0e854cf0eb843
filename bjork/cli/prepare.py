"""``bjork prepare``."""

from omegaconf import DictConfig
from pydantic import PositiveInt

from bjork.cli.config import Request, resolved, typed
from bjork.data.catalogue import open_cache
from bjork.data.folders import SPLITS
from bjork.errors import BjorkError, counted
from bjork.simulation.experiment import Experiment


class Preparation(Experiment):
    processes: PositiveInt


def run(request: Request, config: DictConfig) -> None:
    unused = ("lam", "output_dir", "recon", "trainer", "logger", "checkpoint", "seed")
    settings = typed(Preparation, resolved(config), unused)
    count = sum(map(len, settings.load(SPLITS, settings.processes).values()))
    if not count:
        raise BjorkError(f"no usable scans in {', '.join(map(str, settings.data.folders))}")
    print(f"Ready: {counted(count, 'slice')}. Cache: {open_cache(settings.data, settings.image).folder}")
