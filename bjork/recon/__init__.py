"""Reconstructions: plain torch modules that map ``(operator, samples)`` to an image. Each loads on first use."""

import importlib
from typing import TYPE_CHECKING, Any

# For each recon=NAME, its module and its class. The config keys and their help follow from the class.
RECONS = {
    "cg_sense": ("quadratic", "CgSense"),
    "qpls": ("quadratic", "Qpls"),
    "cs": ("cs", "CompressedSensing"),
    "adaptive": ("adaptive", "Adaptive"),
    "unn": ("unn", "UnrolledNetwork"),
}
DEFAULT_RECON = "cg_sense"
_MODULES = {name: module for module, name in RECONS.values()}
__all__ = sorted(_MODULES)

if TYPE_CHECKING:  # for editors; a class that is missing here still works
    from bjork.recon.adaptive import Adaptive as Adaptive
    from bjork.recon.cs import CompressedSensing as CompressedSensing
    from bjork.recon.quadratic import CgSense as CgSense
    from bjork.recon.quadratic import Qpls as Qpls
    from bjork.recon.unn import UnrolledNetwork as UnrolledNetwork


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
