"""The one table of reconstructions, with their config keys. It stands apart from them, so that help needs no torch.

Their help and ``bjork.recon.Class`` follow from it.
"""

from typing import Literal, NamedTuple, Self

from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from bjork.core.errors import require_known
from bjork.core.settings import Property, Settings, key
from bjork.core.settings.values import Values, defaults

LAM = "The weight of the penalty, for images with a peak of 1"
GRADIENT = "implicit takes CG's result as exact, and needs little memory; unrolled follows the iterations"


class ReconKeys(Settings):
    @classmethod
    def of(cls, *values: object) -> Self:
        """Check a reconstruction's arguments, which are in the order of its keys."""
        return cls(**dict(zip(cls.model_fields, values, strict=True)))


class CgSenseKeys(ReconKeys):
    lam: NonNegativeFloat = key(4e-3, LAM)
    iterations: PositiveInt = key(20, "CG steps")
    gradient: Literal["implicit", "unrolled"] = key("implicit", GRADIENT)
    precondition: bool = key(
        False,
        "true reaches the same residual in under half the steps. CG then no longer regularises by stopping early, "
        "so lam must do that",
    )


class QplsKeys(CgSenseKeys):
    lam: NonNegativeFloat = key(1e-4, LAM)


class CompressedSensingKeys(ReconKeys):
    lam: NonNegativeFloat = key(3e-4, LAM)
    iterations: PositiveInt = key(40, "POGM steps")
    wavelet: str = key("db4", "The orthogonal wavelet: haar, or one of PyWavelets' db, sym and coif families")
    levels: PositiveInt = key(4, "The wavelet's levels")


class AdaptiveKeys(ReconKeys):
    strength: PositiveFloat = key(1.0, "Multiplies the penalty. It needs no tuning")
    noise_std: NonNegativeFloat | None = key(
        None, "σ of a sample; null takes the simulation's, or else 0.005 of the image's peak"
    )
    first_iterations: PositiveInt = key(10, "Preconditioned CG steps with even weights")
    rounds: NonNegativeInt = key(3, "How often the weights are renewed")
    iterations: PositiveInt = key(8, "CG steps in each of those rounds")
    gradient: Literal["implicit", "unrolled"] = key("implicit", GRADIENT)


class UnrolledNetworkKeys(ReconKeys):
    dims: Literal[2, 3] = key(2, "The number of image axes, which follows image.matrix")
    lam: PositiveFloat = key(0.05, "How firmly the image resists the data in what the denoiser sees; it is learned")
    blocks: PositiveInt = key(4, "Further rounds of solving, under the weights that the denoiser gives")
    iterations: PositiveInt = key(8, "CG steps in each round")
    channels: int = key(32, "The width of the denoiser", ge=1, le=1024)
    stages: int = key(3, "Its residual blocks", ge=1, le=8)
    gradient: Literal["implicit", "unrolled"] = key("implicit", GRADIENT)


class ModlKeys(ReconKeys):
    dims: Literal[2, 3] = key(2, "The number of image axes, which follows image.matrix")
    lam: PositiveFloat = key(0.05, "The weight of the denoised image against the data; it is learned")
    blocks: PositiveInt = key(6, "Rounds of denoising and solving, which share their weights")
    iterations: PositiveInt = key(8, "CG steps in each block")
    channels: int = key(32, "The width of the denoiser's first stage; each further one doubles it", ge=1, le=1024)
    stages: int = key(3, "How often the denoiser halves the image", ge=1, le=8)
    gradient: Literal["implicit", "unrolled"] = key("implicit", GRADIENT)


class BuiltInRecon(NamedTuple):
    """What ``recon=NAME`` stands for: a class in a module of this package, and its ``recon.…`` keys.

    Without any keys, ``+recon.KEY=`` sets an argument. One that ``is_trained`` cannot tune a spiral without weights.
    """

    module: str
    class_name: str
    keys: type[Settings] = Settings
    is_trained: bool = False

    @property
    def target(self) -> str:
        return f"bjork.recon.{self.class_name}"


RECONS = {
    "cg_sense": BuiltInRecon("quadratic", "CgSense", CgSenseKeys),
    "qpls": BuiltInRecon("quadratic", "Qpls", QplsKeys),
    "cs": BuiltInRecon("cs", "CompressedSensing", CompressedSensingKeys),
    "adaptive": BuiltInRecon("adaptive", "Adaptive", AdaptiveKeys),
    "modl": BuiltInRecon("modl", "Modl", ModlKeys, is_trained=True),
    "unn": BuiltInRecon("unn", "UnrolledNetwork", UnrolledNetworkKeys, is_trained=True),
}
DEFAULT_RECON = "cg_sense"

RECON_IS_MODL = Property("the reconstruction is modl", "recon._target_", (RECONS["modl"].target,))
RECON_IS_ADAPTIVE = Property("the reconstruction is adaptive", "recon._target_", (RECONS["adaptive"].target,))


def built_in_name(target: object) -> str | None:
    """Find a reconstruction's name in the table. The result is None for a user's own."""
    return next((name for name, recon in RECONS.items() if recon.target == target), None)


def short_name(target: str) -> str:
    """Name a reconstruction as in ``recon=NAME``, or by its class if it is a user's own."""
    return built_in_name(target) or target.rpartition(".")[2]


def default_config(name: str) -> Values:
    """Give a built-in reconstruction's ``_target_``, and the default of each of its keys."""
    require_known("recon", name, RECONS)
    return {"_target_": RECONS[name].target, **defaults(RECONS[name].keys)}
