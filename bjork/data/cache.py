"""The cache of prepared slices.

``slices/<key>.h5`` holds one scan's slices under a hash of its content and the settings, so a copied or
renamed file is not prepared again. ``index/<key>.json`` maps a file's path, size and times to that entry, so
a known file is not even opened. Both appear atomically, which lets many jobs share one cache.
"""

import functools
import hashlib
import io
import json
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import torch
from filelock import FileLock

from bjork.data.preprocess import Prepared
from bjork.data.record import Record, prepare_measurements
from bjork.data.scanfile import ScanFile
from bjork.data.settings import Preparation
from bjork.errors import BjorkError
from bjork.files import write_bytes, write_text
from bjork.memory import is_out_of_memory
from bjork.settings import Geometry

FORMAT_VERSION = 2  # raise it when the same file comes to give other slices


def _hash(settings: object, parts: object) -> str:
    return hashlib.sha256(ascii((settings, parts)).encode()).hexdigest()[:32]


def _entry_bytes(slices: dict[int, Prepared]) -> bytes:
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as entry:
        for index, prepared in slices.items():
            entry[f"{index}/image"] = prepared.image.numpy()
            if prepared.coarse_maps is not None and prepared.support is not None:
                entry[f"{index}/maps"] = torch.view_as_real(prepared.coarse_maps).half().numpy()
                entry[f"{index}/support"] = np.packbits(prepared.support.numpy())
    return buffer.getvalue()


def _describe(error: Exception, path: Path) -> str:
    """The cause of a file's fault. Lack of memory is no fault of the file."""
    if is_out_of_memory(error):
        raise error
    if isinstance(error, BjorkError):
        return str(error)
    if isinstance(error, OSError) and error.errno:
        subject = "it" if str(error.filename or path) == str(path) else error.filename
        return f"{subject} cannot be read ({os.strerror(error.errno)})"
    if "truncated" in str(error):
        return "it is truncated"
    return "it is not an HDF5 file" if "signature" in str(error) else f"it is damaged ({error})"


@dataclass(frozen=True)
class Cache:
    folder: Path
    geometry: Geometry
    settings: Preparation

    @functools.cached_property
    def _settings_text(self) -> str:
        return f"{FORMAT_VERSION} {self.geometry} {self.settings.model_dump_json()}"

    def _identity(self, digests: list[str]) -> str:
        """Checkpoints hold this, so it never changes. It is the name that the entry had in version 1."""
        return _hash((1, self.geometry.matrix, self.settings.resample and self.geometry.fov_mm), tuple(digests))

    def _entry(self, key: str) -> Path:
        return self.folder / "slices" / f"{key}.h5"

    def _note(self, file: ScanFile) -> Path:
        stats = ((os.path.realpath(path), path.stat()) for path in file.parts())
        facts = [(path, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for path, stat in stats]
        return self.folder / "index" / f"{_hash(self._settings_text, facts)}.json"

    def _read_record(self, note: Path) -> Record | None:
        try:
            record = Record(**json.loads(note.read_bytes()))
            return record if record.fault or self._entry(record.key).stat().st_size == record.size else None
        except (OSError, ValueError, TypeError):
            return None

    def lookup(self, file: ScanFile) -> Record | None:
        """The file's record if it is prepared already."""
        try:
            return self._read_record(self._note(file))
        except OSError as error:
            return Record(fault=_describe(error, file.path))

    def prepare(self, file: ScanFile) -> Record:
        """Prepare a file. Its faults go into the record; a cache that cannot be written raises."""
        try:
            note = self._note(file)
            with file.opened(self.settings, self.geometry.dims):  # refuses an absurd file before it is read in full
                identity = self._identity(file.digests())
        except Exception as error:  # h5py raises almost any type on a damaged file
            return Record(fault=_describe(error, file.path))
        entry = self._entry(_hash(self._settings_text, identity))
        entry.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(entry.with_suffix(".lock")):
            if (record := self._read_record(entry.with_suffix(".json"))) is None:
                record, content = self._convert(file)
                if content is None:
                    return record
                record = replace(record, key=entry.stem, identity=identity, size=len(content))
                write_bytes(entry, content)
                write_text(entry.with_suffix(".json"), json.dumps(asdict(record)))
                for suffix in (".h5", ".json", ".lock"):  # version 1 of this entry is never read again
                    self._entry(identity).with_suffix(suffix).unlink(missing_ok=True)
        write_text(note, json.dumps(asdict(record)))
        return record

    def _convert(self, file: ScanFile) -> tuple[Record, bytes | None]:
        """The record and the entry's bytes. There are none after a failure that may pass, like a read error."""
        try:
            with file.opened(self.settings, self.geometry.dims) as (measurements, maps):
                record, slices = prepare_measurements(measurements, maps, self.geometry, self.settings)
        except BjorkError as error:
            return Record(fault=str(error)), b""
        except Exception as error:
            return Record(fault=_describe(error, file.path)), None
        return record, _entry_bytes(slices)

    def load(self, key: str, index: int) -> Prepared:
        """Read one slice. The file is opened here, so that this is safe in a loader's workers."""
        try:
            with h5py.File(self._entry(key), "r", locking=False) as entry:
                arrays = {name: dataset[()] for name, dataset in entry[str(index)].items()}
        except (OSError, KeyError) as error:
            raise BjorkError(f"the cache entry {self._entry(key)} is damaged; delete it and run again") from error
        image = torch.from_numpy(arrays["image"])
        if "maps" not in arrays:
            return Prepared(image)
        support = np.unpackbits(arrays["support"], count=image.numel()).reshape(image.shape)
        maps = torch.view_as_complex(torch.from_numpy(arrays["maps"]).float())
        return Prepared(image, maps, torch.from_numpy(support).bool())
