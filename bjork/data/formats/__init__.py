"""The table of file formats. Each has one module in this package, which is imported when it is needed."""

import importlib
import json
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from bjork.core.errors import BjorkError

if TYPE_CHECKING:
    from bjork.data.arrays.contents import NamedArrays


Use = Literal["scans", "reads", "writes", "arrays", "masks", "raw", "images"]
HDF5 = (".h5", ".hdf5", ".mrd")
NUMPY = (".npy", ".npz")
TWIX = (".dat",)
NIFTI = (".nii", ".nii.gz")
MOST_SIDECAR_BYTES = 2**20


class Format(NamedTuple):
    """The suffixes under which a module does each job.

    Attributes:
        scans: it has ``open_scans(path, hints, dims)``, a context manager that gives the file's ``Measurements``.
            If other files belong to it, ``companions(path)`` lists them. If the format can state who was scanned,
            ``person_in(path)`` gives the texts that may tell, with the surest first.
        reads: it has ``read_trajectory(path, hints)``, which returns a ``Coordinates``.
        writes: it has ``write_trajectory(path, trajectory, units)``, which says what it wrote, and ``UNITS``: those
            that it can hold, with its usual ones first.
        arrays: it has ``read_arrays(path, limit_bytes)``, which returns the file's arrays by name.
        masks: it has ``write_mask(path, mask)``. A mask is read as one of the ``arrays``.
        raw: it has ``open_raw(path)``, a context manager that gives the file's ``RawMeasurements``.
        images: it has ``write_images(path, images)``.

    Where formats share a suffix, each but the last has ``recognises(path)``.
    """

    scans: tuple[str, ...] = ()
    reads: tuple[str, ...] = ()
    writes: tuple[str, ...] = ()
    arrays: tuple[str, ...] = ()
    masks: tuple[str, ...] = ()
    raw: tuple[str, ...] = ()
    images: tuple[str, ...] = ()


FORMATS = {
    "ismrmrd": Format(scans=HDF5, reads=HDF5, raw=HDF5),
    "twix": Format(scans=TWIX, raw=TWIX),
    "fastmri": Format(scans=HDF5),
    "native": Format(reads=HDF5, writes=(".h5",)),
    "npy": Format(scans=NUMPY, reads=NUMPY, writes=(".npy",), arrays=NUMPY, masks=(".npy",), images=(".npy",)),
    "matlab": Format(scans=(".mat",), reads=(".mat",), writes=(".mat",), arrays=(".mat",), masks=(".mat",)),
    "bart": Format(
        scans=(".cfl",),
        reads=(".cfl", ".hdr"),
        writes=(".cfl",),
        arrays=(".cfl", ".hdr"),
        masks=(".cfl",),
        images=(".cfl",),
    ),
    "nifti": Format(scans=NIFTI, arrays=NIFTI, images=NIFTI),
    "pulseq": Format(reads=(".seq",)),
    "gradient_csv": Format(writes=(".csv",)),
}


def suffixes(use: Use) -> tuple[str, ...]:
    with_repeats = [suffix for entry in FORMATS.values() for suffix in getattr(entry, use)]
    return tuple(dict.fromkeys(with_repeats))


def suffix_of(path: Path) -> str:
    """Give a suffix in lower case, and with both parts of ``.nii.gz``."""
    suffix = path.suffix.lower()
    if suffix == ".gz":
        return Path(path.stem).suffix.lower() + suffix
    return suffix


def stem_of(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))]


def with_ending(path: Path, ending: str) -> Path:
    return path.with_name(stem_of(path) + ending)


def sidecar_of(path: Path) -> dict[str, Any]:
    """Read the JSON file that BIDS and dcm2niix put beside an image. One that is missing or damaged says nothing."""
    try:
        with with_ending(path, ".json").open("rb") as file:
            return dict(json.loads(file.read(MOST_SIDECAR_BYTES)))
    except (OSError, ValueError, TypeError):
        return {}


def format_of(path: Path, use: Use) -> ModuleType | None:
    """Find the module for a file. The result is None if no format has its suffix."""
    file_name = path.name.lower()
    names = [name for name, entry in FORMATS.items() if file_name.endswith(getattr(entry, use))]
    for name in names:
        module = importlib.import_module(f"{__package__}.{name}")
        if name == names[-1] or module.recognises(path):
            return module
    return None


def reader_for(path: Path, use: Use) -> ModuleType:
    """Find the module for a file that must exist. The errors leave it to the caller to name the file."""
    if not path.exists():
        raise BjorkError("it does not exist")
    module = None if path.is_dir() else format_of(path, use)
    if module is None:
        raise BjorkError(f"its format is not one of {', '.join(suffixes(use))}")
    return module


def named_arrays(path: Path, limit_bytes: int) -> "NamedArrays":
    """A file's only array may have an empty name. One that declares more than ``limit_bytes`` is refused."""
    return reader_for(path, "arrays").read_arrays(path, limit_bytes)


def writer_for(path: Path, use: Use) -> ModuleType:
    if (writer := format_of(path, use)) is None:
        what = "a mask to " if use == "masks" else ""
        advice = "; bjork export writes .seq" if use == "writes" else ""
        raise BjorkError(f"cannot write {what}{path}: the formats are {', '.join(suffixes(use))}{advice}")
    return writer
