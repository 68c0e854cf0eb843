"""``bjork prepare``."""

from bjork.cli.config import Request, resolved
from bjork.cli.keys import Prepare, checked
from bjork.data.catalogue import open_cache
from bjork.data.dataset import open_sources
from bjork.data.folders import SPLITS
from bjork.errors import BjorkError, counted


def run(request: Request) -> None:
    keys = checked(Prepare, resolved(request.compose()))
    sources = open_sources(SPLITS, keys.data, keys.image, keys.processes, arrays=None)
    count = sum(map(len, sources.values()))
    if not count:
        raise BjorkError(f"no usable scans in {', '.join(map(str, keys.data.folders))}")
    print(f"Ready: {counted(count, 'slice')}. Cache: {open_cache(keys.data, keys.image).folder}")
