"""``bjork convert``."""

from omegaconf import DictConfig

from bjork.cli.config import Request, resolved, typed
from bjork.formats.convert import Conversion, convert


def run(request: Request, config: DictConfig) -> None:
    print(convert(typed(Conversion, resolved(config))))
