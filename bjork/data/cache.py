"""The cache of prepared slices.

``slices/<key>.h5`` holds one scan's slices under a hash of its content and the settings, so a copied or
renamed file is not prepared again. ``index/<key>.json`` maps a file's path, size and times to that entry, so
a known file is not even opened. Both appear atomically, which lets many jobs share one cache.
"""

import hashlib
import io
import json
import os
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path

import h5py
import numpy as np
import torch
from filelock import FileLock

from bjork.data.faults import slice_fault
from bjork.data.preprocess import Prepared, open_scan, prepare_slice, voxel_mm
from bjork.errors import BjorkError
from bjork.files import write_bytes, write_text
from bjork.formats.scan import Scan
from bjork.settings import Geometry

FORMAT_VERSION = 1


@dataclass
class Record:
    """What is known of one file. ``fault`` is set if none of it can be used."""

    key: str = ""
    size: int = 0  # of the entry, in bytes
    slices: list[int] = field(default_factory=list)
    peaks: list[float] = field(default_factory=list)  # of those slices, in the file's scale
    skipped: dict[str, list[int]] = field(default_factory=dict)  # slices by cause
    fault: str = ""
    voxel_mm: list[float] | None = None
    contrast: str = ""


def contrast_of(name: str) -> str:
    """T1, T2, FLAIR or PD, if a protocol's or a file's name says so."""
    if "FLAIR" in name.upper():
        return "FLAIR"
    found = re.search(r"(?:^|[^A-Z]|AX|COR|SAG)(T1|T2|PD)", name.upper())
    return found[1] if found else ""


def _describe(error: Exception) -> str:
    if isinstance(error, BjorkError):
        return str(error)
    if isinstance(error, OSError) and error.errno:
        return f"it cannot be read ({os.strerror(error.errno)})"
    if "truncated" in str(error):
        return "it is truncated"
    return "it is not an HDF5 file" if "signature" in str(error) else f"it is damaged ({error})"


@dataclass(frozen=True)
class Cache:
    folder: Path
    geometry: Geometry
    resample: bool

    def _key(self, *parts: object) -> str:
        settings = (FORMAT_VERSION, self.geometry.matrix, self.resample and self.geometry.fov_mm)
        return hashlib.sha256(ascii((settings, parts)).encode()).hexdigest()[:32]

    def _entry(self, key: str) -> Path:
        return self.folder / "slices" / f"{key}.h5"

    def _note(self, path: Path) -> Path:
        stat = path.stat()
        key = self._key(os.path.realpath(path), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        return self.folder / "index" / f"{key}.json"

    def _read_record(self, note: Path) -> Record | None:
        try:
            record = Record(**json.loads(note.read_bytes()))
            return record if record.fault or self._entry(record.key).stat().st_size == record.size else None
        except (OSError, ValueError, TypeError):
            return None

    def lookup(self, path: Path) -> Record | None:
        """The file's record if it is prepared already."""
        try:
            return self._read_record(self._note(path))
        except OSError as error:
            return Record(fault=_describe(error))

    def prepare(self, path: Path) -> Record:
        """Prepare a file. Its faults go into the record; a cache that cannot be written raises."""
        try:
            note = self._note(path)
            # Opening refuses an absurd file before it is read in full.
            with open_scan(path, self.geometry.dims), path.open("rb") as stream:
                key = self._key(hashlib.file_digest(stream, "sha256").hexdigest())
        except Exception as error:  # h5py raises almost any type on a damaged file
            return Record(fault=_describe(error))
        entry = self._entry(key)
        entry.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(entry.with_suffix(".lock")):
            if (record := self._read_record(entry.with_suffix(".json"))) is None:
                record, content = self._convert(path, key)
                if content is None:
                    return record
                write_bytes(entry, content)
                write_text(entry.with_suffix(".json"), json.dumps(asdict(record)))
        write_text(note, json.dumps(asdict(record)))
        return record

    def _convert(self, path: Path, key: str) -> tuple[Record, bytes | None]:
        """The record and the entry's bytes. There are none after a failure that may pass, like a read error."""
        record, buffer = Record(key), io.BytesIO()
        try:
            with open_scan(path, self.geometry.dims) as scan, h5py.File(buffer, "w") as entry:
                self._fill(scan, entry, record)
        except BjorkError as error:
            return Record(fault=str(error)), b""
        except Exception as error:
            return Record(fault=_describe(error)), None
        record.size = buffer.getbuffer().nbytes
        return record, buffer.getvalue()

    def _fill(self, scan: Scan, entry: h5py.File, record: Record) -> None:
        voxel = voxel_mm(scan)
        record.voxel_mm = None if voxel is None else voxel.tolist()
        record.contrast = contrast_of(scan.header.protocol)
        for index in range(scan.count):
            kspace = scan.read(index)
            fault = slice_fault(kspace, scan.header)
            if fault or not (prepared := prepare_slice(kspace, scan, self.geometry, self.resample)):
                record.skipped.setdefault(fault or "it shows no object", []).append(index)
                continue
            record.slices.append(index)
            record.peaks.append(prepared.scale)
            entry[f"{index}/image"] = prepared.image.numpy()
            if prepared.coarse_maps is not None and prepared.support is not None:
                entry[f"{index}/maps"] = torch.view_as_real(prepared.coarse_maps).half().numpy()
                entry[f"{index}/support"] = np.packbits(prepared.support.numpy())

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
