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
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

import h5py
import numpy as np
import torch

from bjork.core.errors import BjorkError
from bjork.core.files import lock_if_possible, require_writable, sha256_of, write_bytes, write_text
from bjork.core.memory import is_out_of_memory
from bjork.core.settings import Geometry
from bjork.data.datasets.preprocess import FineImage, PreparedSlice
from bjork.data.datasets.record import FileRecord, prepare_measurements
from bjork.data.datasets.scanfile import ScanFile
from bjork.data.datasets.settings import Preparation

FORMAT_VERSION = 4  # raise it when the same file comes to give other slices


def _hash(settings: object, parts: object) -> str:
    text = ascii((settings, parts))
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _entry_bytes(slices: dict[int, PreparedSlice]) -> bytes:
    """An HDF5 file with one group for each slice. The maps are kept in half precision, and the support as bits."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as entry:
        for index, prepared in slices.items():
            entry[f"{index}/image"] = prepared.image.numpy()
            if prepared.coarse_maps is not None and prepared.support is not None:
                map_parts = torch.view_as_real(prepared.coarse_maps)
                entry[f"{index}/maps"] = map_parts.half().numpy()
                entry[f"{index}/support"] = np.packbits(prepared.support.numpy())
            if prepared.rss is not None:
                entry[f"{index}/rss"] = prepared.rss.numpy()
            if prepared.t1_s is not None:
                entry[f"{index}/t1_s"] = prepared.t1_s.numpy()
            if prepared.fine is not None:
                entry[f"{index}-fine/image"] = prepared.fine.image.numpy()
                entry[f"{index}-fine/extent"] = prepared.fine.extent
    return buffer.getvalue()


def _write_record(path: Path, record: FileRecord) -> None:
    write_text(path, json.dumps(asdict(record)))


def _describe(error: Exception, path: Path) -> str:
    """The cause of a file's fault. Lack of memory is no fault of the file."""
    if is_out_of_memory(error):
        raise error
    if isinstance(error, BjorkError):
        return str(error)
    if isinstance(error, OSError) and error.errno:
        is_this_file = str(error.filename or path) == str(path)
        subject = "it" if is_this_file else error.filename
        return f"{subject} cannot be read ({os.strerror(error.errno)})"
    if "truncated" in str(error):
        return "it is truncated"
    if "signature" in str(error):
        return "it is not an HDF5 file"
    return f"it is damaged ({error})"


@dataclass(frozen=True)
class Cache:
    """The prepared slices for one grid and one way of preparing them."""

    folder: Path
    geometry: Geometry
    settings: Preparation

    @functools.cached_property
    def _settings_text(self) -> str:
        return f"{FORMAT_VERSION} {self.geometry} {self.settings.model_dump_json()}"

    def turning_to(self, orientation: str) -> Self:
        return replace(self, settings=self.settings.model_copy(update={"orientation": orientation}))

    def _identity(self, digests: Iterable[str]) -> str:
        """Checkpoints hold this, so it never changes. It is the name that the entry had in version 1."""
        fov_mm = self.settings.resample and self.geometry.fov_mm
        return _hash((1, self.geometry.matrix, fov_mm), tuple(digests))

    def _entry(self, key: str) -> Path:
        return self.folder / "slices" / f"{key}.h5"

    def _index_file(self, file: ScanFile) -> Path:
        facts = []
        for path in file.parts():
            stat = path.stat()
            facts.append((os.path.realpath(path), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
        name = _hash(self._settings_text, facts)
        return self.folder / "index" / f"{name}.json"

    def _read_record(self, path: Path) -> FileRecord | None:
        """None if the record, or the entry that it names, is missing or damaged."""
        try:
            record = FileRecord(**json.loads(path.read_bytes()))
            if record.fault:
                return record
            entry_size = self._entry(record.key).stat().st_size
        except (OSError, ValueError, TypeError):
            return None
        return record if entry_size == record.size else None

    def lookup(self, file: ScanFile) -> FileRecord | None:
        try:
            return self._read_record(self._index_file(file))
        except OSError as error:
            return FileRecord(fault=_describe(error, file.path))

    def prepare(self, file: ScanFile) -> FileRecord:
        """Prepare a file. Its faults go into the record, but a cache that cannot be written raises an error."""
        try:
            index_file = self._index_file(file)
            with file.opened(self.settings, self.geometry.dims):  # refuses an absurd file before it is read in full
                identity = self._identity(map(sha256_of, file.parts()))
        except Exception as error:  # h5py raises almost any type on a damaged file
            return FileRecord(fault=_describe(error, file.path))
        key = _hash(self._settings_text, identity)
        entry = self._entry(key)
        record_file = entry.with_suffix(".json")
        with lock_if_possible(entry.with_suffix(".lock")):
            record = self._read_record(record_file)
            if record is None:
                self.require_writable(entry)
                record, content = self._convert(file)
                if content is None:
                    return record
                record = replace(record, key=key, identity=identity, size=len(content))
                write_bytes(entry, content)
                _write_record(record_file, record)
                self._delete_earlier_versions(identity)
        with suppress(BjorkError):  # a read-only cache can do without it
            _write_record(index_file, record)
        return record

    def require_writable(self, entry: Path) -> None:
        try:
            require_writable(entry)
        except BjorkError as error:
            cause = str(error).rpartition(": ")[2]
            remedy = "set data.cache_dir to a folder of your own"
            raise BjorkError(f"the cache {self.folder} cannot be added to ({cause}); {remedy}") from error

    def _delete_earlier_versions(self, identity: str) -> None:
        """Those versions of an entry are never read again."""
        settings_then = self.settings.model_dump_json(exclude={"orientation"})
        for key in (identity, _hash(f"2 {self.geometry} {settings_then}", identity)):
            for suffix in (".h5", ".json", ".lock"):
                self._entry(key).with_suffix(suffix).unlink(missing_ok=True)

    def _convert(self, file: ScanFile) -> tuple[FileRecord, bytes | None]:
        """The record and the entry's bytes. There are none after a failure that may pass, like a read error."""
        try:
            with file.opened(self.settings, self.geometry.dims) as (measurements, maps, t1):
                record, slices = prepare_measurements(measurements, maps, self.geometry, self.settings, t1)
        except BjorkError as error:
            return FileRecord(fault=str(error)), b""
        except Exception as error:
            return FileRecord(fault=_describe(error, file.path)), None
        return record, _entry_bytes(slices)

    def _read(self, key: str, group: str, may_lack: bool = False) -> dict[str, torch.Tensor]:
        """The file is opened here, so that this is safe in a loader's workers."""
        path = self._entry(key)
        try:
            with h5py.File(path, "r", locking=False) as entry:
                datasets = entry.get(group, {}) if may_lack else entry[group]
                return {name: torch.from_numpy(dataset[()]) for name, dataset in datasets.items()}
        except (OSError, KeyError) as error:
            raise BjorkError(f"the cache entry {path} is damaged; delete it and run again") from error

    def load(self, key: str, index: int) -> PreparedSlice:
        arrays = self._read(key, str(index))
        image, t1_s = arrays["image"], arrays.get("t1_s")
        if "maps" not in arrays:
            return PreparedSlice(image, t1_s=t1_s)
        bits = np.unpackbits(arrays["support"].numpy(), count=image.numel())
        support = torch.from_numpy(bits).reshape(image.shape).bool()
        maps = torch.view_as_complex(arrays["maps"].float())
        return PreparedSlice(image, maps, support, arrays.get("rss"), t1_s=t1_s)

    def fine(self, key: str, index: int) -> FineImage | None:
        arrays = self._read(key, f"{index}-fine", may_lack=True)
        return FineImage(arrays["image"], tuple(arrays["extent"].tolist())) if arrays else None
