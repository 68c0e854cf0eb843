"""``bjork.prepare``, ``bjork.load_scans`` and ``bjork.demo_scans``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch.utils.data import Dataset

from bjork.commands.api import PathLike
from bjork.commands.api.arguments import Scans, given_scans, overrides_of
from bjork.commands.config.experiments import USUAL_EXPERIMENT, shipped_experiment
from bjork.commands.config.resolve import resolve, settings_of
from bjork.core.errors import BjorkError, require_known
from bjork.core.releases import todays_keys
from bjork.core.settings import Geometry
from bjork.core.settings.values import flatten, overlaid, typed
from bjork.data.datasets.array_slices import HeldOut
from bjork.data.datasets.dataset import KspaceBySplit, PreparedScans, fill_cache
from bjork.data.datasets.settings import Split
from bjork.data.datasets.splits import SPLITS
from bjork.learning.idle_keys import Circumstances, warn_of_idle_keys
from bjork.learning.simulation.batch import collate
from bjork.learning.simulation.settings import Experiment, PrepareSettings
from bjork.learning.simulation.slices import Slices, demo_kspace, load_splits, require

DEMO_FOV_MM = 240


class ScanDataset(Dataset):
    """The result of ``bjork.load_scans``. Slices are read one at a time, and a ``DataLoader`` takes it as it is.

    An item is a dictionary. ``image`` is the complex ``(*shape)`` reference with a peak of 1, and ``maps`` are its
    ``(coil, *shape)`` sensitivity maps. ``file`` and ``slice`` say where it is from. With a B0 map it also has
    ``fieldmap_hz``. In a batch, slices with fewer coils than the others get maps of zeros.

    Attributes:
        geometry: the images' grid.
        epoch: with ``augment``, each epoch has variations of its own. Set it before you iterate.
    """

    def __init__(self, slices: Slices, augment: bool) -> None:
        self.geometry = slices.geometry
        self.epoch = 0
        self._slices = slices
        self._augment = augment

    def __len__(self) -> int:
        return len(self._slices)

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: list[int]) -> list[dict[str, Any]]:
        """A ``DataLoader`` calls this for a whole batch."""
        slices = self._slices
        places = [range(len(self))[index] for index in indices]
        if self._augment:
            varied = (slices.varied(place, [slices.settings.seed, self.epoch, place]) for place in places)
            batch = collate([compact.expanded() for compact in varied])
        else:
            batch = collate([slices[place] for place in places])
        items = []
        for number, place in enumerate(places):
            file, in_file = slices.source.label(place)
            item = {"image": batch.image[number], "maps": batch.maps[number], "file": file, "slice": in_file}
            if batch.fieldmap_hz is not None:
                item["fieldmap_hz"] = batch.fieldmap_hz[number]
            items.append(item)
        return items


def _refuse_array(_: np.ndarray) -> KspaceBySplit:
    raise BjorkError("prepare takes folders; an array is prepared in memory by the call that uses it")


def prepare(
    scans: PathLike | Mapping[str, PathLike] | None = None,
    *,
    experiment: str = USUAL_EXPERIMENT,
    fov_mm: float | Sequence[float] | None = None,
    matrix: int | Sequence[int] | None = None,
    processes: int = 1,
    **settings: Any,
) -> PreparedScans:
    """Fill the cache, so that later runs start at once. The files that are skipped are logged, with the cause.

    Args:
        scans: a folder, or ``{"train": …, "val": …, "test": …}`` with a folder for each split.
        experiment: a shipped experiment, which gives what you leave out.
        fov_mm: the field of view in mm, as one value or one for each axis.
        matrix: the image's size in voxels, likewise.
        processes: how many files to prepare at once.
        settings: any other key of ``bjork prepare --help-all``, with a dictionary for a group, as in
            ``data={"resample": True}``.

    Examples:
        >>> import bjork, pathlib
        >>> import numpy as np
        >>> pathlib.Path("scans/train").mkdir(parents=True)
        >>> np.save("scans/train/head.npy", bjork.demo_scans(matrix=32, coils=4)[:3])
        >>> bjork.prepare("scans", matrix=32).slices["train"]
        3
    """
    given = given_scans(scans, split_array=_refuse_array)
    for kspace in given.arrays.values():
        _refuse_array(kspace)
    overrides = overlaid({"data": given.data_keys}, overrides_of(settings, fov_mm, matrix, processes=processes))
    values = resolve(shipped_experiment(experiment, PrepareSettings), overrides=overrides)
    keys = settings_of(PrepareSettings, values, overrides)
    warn_of_idle_keys(todays_keys(flatten(overrides)), keys.model_dump(mode="json"), Circumstances("prepare"))
    return fill_cache(keys.data, keys.image, keys.processes)


def load_scans(
    scans: Scans = None,
    split: Split | None = None,
    *,
    experiment: str = USUAL_EXPERIMENT,
    fov_mm: float | Sequence[float] | None = None,
    matrix: int | Sequence[int] | None = None,
    augment: bool = False,
    **settings: Any,
) -> ScanDataset:
    """Open scans as a torch dataset of reference images and sensitivity maps, prepared as ``learn`` prepares them.

    Args:
        scans: a folder, a file or an array, or a dictionary of them by split. An experiment on the bundled brain needs
            none.
        split: ``train``, ``val`` or ``test``, as ``learn`` divides the scans. By default all that a folder or an array
            holds is taken, and otherwise ``train``.
        experiment: a shipped experiment, which gives what you leave out.
        fov_mm: the field of view in mm, as one value or one for each axis.
        matrix: the image's size in voxels, likewise.
        augment: whether the slices are varied as in training, by ``data.augment``.
        settings: the ``data`` and ``field`` keys, as in ``data={"resample": True}``.

    Examples:
        >>> import bjork
        >>> scans = bjork.load_scans(bjork.demo_scans(matrix=32, coils=4, split="test"), matrix=32)
        >>> scans[0]["maps"].shape
        torch.Size([4, 32, 32])
    """
    if split is not None:
        require_known("split", split, SPLITS)
    if unknown := set(settings) - {"data", "field"}:
        raise BjorkError(f"unknown key {min(unknown)}; load_scans takes those of data and of field")
    if split is None and scans is not None and not isinstance(scans, Mapping):
        scans = {"train": scans}
    split = split or "train"
    given = given_scans(scans, split_array=HeldOut)
    overrides = overlaid({"data": given.data_keys}, overrides_of(settings, fov_mm, matrix))
    values = resolve(shipped_experiment(experiment, Experiment), overrides=overrides, usual_axes=given.dims)
    keys = settings_of(Experiment, values, overrides)
    splits = load_splits([split], keys.data, keys.image, keys.field, arrays=given.arrays)
    return ScanDataset(require(splits[split], split), augment)


def demo_scans(matrix: int | Sequence[int] = 128, coils: int = 8, split: Split = "train") -> np.ndarray:
    """Centred k-space ``(slice, coil, *shape)`` of the bundled brain over 240 mm, with simulated coils and phase.

    The brain is Colin27 (Holmes et al., J Comput Assist Tomogr 22(2), 1998).

    Args:
        matrix: the image's size in voxels: one value for 2D slices, or one for each of 2 or 3 axes.
        coils: the number of receive coils.
        split: ``train``, ``val`` or ``test``, which hold different slices.

    Examples:
        >>> import bjork
        >>> kspace = bjork.demo_scans(matrix=32, coils=4, split="test")
        >>> kspace.shape[1:]
        (4, 32, 32)
    """
    geometry = typed(Geometry, {"matrix": matrix, "fov_mm": DEMO_FOV_MM})
    return demo_kspace(split, geometry, coils)
