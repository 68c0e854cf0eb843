"""Bjork learns MRI k-space trajectories from scans.

``__init__.pyi`` lists the public names. Each loads on first use, so that ``import bjork`` is quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
