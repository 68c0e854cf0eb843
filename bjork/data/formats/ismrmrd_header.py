"""The few facts that Bjork takes from an ISMRMRD XML header. Those of the patient stay out of a ``Header``."""

import math
import re
from typing import TypeAlias
from xml.etree.ElementTree import Element, ParseError

import h5py
import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from bjork.core.errors import BjorkError
from bjork.core.files import decode
from bjork.data.arrays.contents import SIGNATURE, Header, Triple

MAX_HEADER_BYTES = 2**22
IMAGE_COUNTERS = ("repetition", "set", "phase", "contrast", "slice")  # side by side with COUNTERS
BIDS_NAMES = {
    "TR": ("RepetitionTime", 1e-3),
    "TE": ("EchoTime", 1e-3),
    "TI": ("InversionTime", 1e-3),
    "flipAngle_deg": ("FlipAngle", 1),
}
StoredHeader: TypeAlias = h5py.Dataset | bytes | str | None  # an HDF5 dataset or attribute, if there is one


def _text(root: Element, path: str) -> str:
    in_any_namespace = "/".join("{*}" + tag for tag in path.split("/"))
    return (root.findtext(in_any_namespace) or "").strip()


def _optional_number(root: Element, path: str) -> float | None:
    """One that few scans need, so no file is refused for it. Some writers put its unit behind it."""
    stated = re.fullmatch(r"(\d{1,9}(?:\.\d*)?)\s*(ms)?", _text(root, path))
    return (float(stated[1]) or None) if stated else None


def _number(root: Element, path: str) -> float | None:
    if not (text := _text(root, f"encoding/{path}")):
        return None
    try:
        if 0 <= (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise BjorkError(f"its header gives {text[:20]!r} for {path}")


def _triple(root: Element, path: str) -> Triple:
    x, y, z = (_number(root, f"{path}/{axis}") for axis in "xyz")
    return (x, y, z or 1) if x and y else None


def _signature(root: Element) -> str | None:
    """Converters keep it as a user's parameter, under several names."""
    for parameter in root.iterfind("{*}userParameters/{*}userParameterString"):
        value = _text(parameter, "value")
        name = _text(parameter, "name").lower()
        if re.search("signature|sequencevariant", name) and SIGNATURE.fullmatch(value):
            return value.lower()
    return None


def _timing(root: Element) -> tuple[tuple[str, float], ...]:
    """A time that is listed for several echoes is left out."""
    stated = [
        (name, factor * (_optional_number(root, f"sequenceParameters/{tag}") or 0))
        for tag, (name, factor) in BIDS_NAMES.items()
        if len(root.findall(f"{{*}}sequenceParameters/{{*}}{tag}")) == 1
    ]
    return tuple((name, value) for name, value in stated if value)


def _count(root: Element, counter: str) -> int | None:
    first, last = (_optional_number(root, f"encoding/encodingLimits/{counter}/{tag}") for tag in ("minimum", "maximum"))
    return int(last - (first or 0)) + 1 if last else None


def _require_small(size: int) -> None:
    if size > MAX_HEADER_BYTES:
        raise BjorkError(f"its header is over the limit of {MAX_HEADER_BYTES // 2**20} MiB")


def _root(source: StoredHeader) -> Element:
    """Parse a header with any namespace prefix. Entity declarations are refused."""
    if isinstance(source, h5py.Dataset):
        _require_small(source.nbytes)
        source = source[()]
    if isinstance(source, np.ndarray):
        source = source.tobytes() if source.itemsize == 1 else source.item()
    xml = source or ""
    _require_small(len(xml))
    # Only ASCII matters here, so a patient's name in some other code page does no harm.
    text = decode(xml) if isinstance(xml, bytes) else xml
    try:
        return ElementTree.fromstring(text.strip("\0 \t\n") or "<ismrmrdHeader/>")
    except DefusedXmlException as error:
        raise BjorkError("its header declares XML entities; the limit is none") from error
    except ParseError as error:
        raise BjorkError(f"its header is not valid XML ({error})") from error


def parse_header(source: StoredHeader, encoding: int = 0) -> Header:
    root = _root(source)
    for earlier in root.findall("{*}encoding")[:encoding]:
        root.remove(earlier)
    lines = "encodingLimits/kspace_encoding_step_1"
    low, high, centre = (_number(root, f"{lines}/{tag}") for tag in ("minimum", "maximum", "center"))
    partition = _number(root, "encodingLimits/kspace_encoding_step_2/center")
    last_partition = _optional_number(root, "encoding/encodingLimits/kspace_encoding_step_2/maximum")
    return Header(
        encoded_matrix=_triple(root, "encodedSpace/matrixSize"),
        encoded_fov_mm=_triple(root, "encodedSpace/fieldOfView_mm"),
        recon_matrix=_triple(root, "reconSpace/matrixSize"),
        recon_fov_mm=_triple(root, "reconSpace/fieldOfView_mm"),
        acquired_lines=int(high - (low or 0)) + 1 if high else None,
        centre_line=int(centre) if centre else None,
        centre_partition=int(partition) if partition else None,
        trajectory=_text(root, "encoding/trajectory").lower() or "cartesian",
        protocol=_text(root, "measurementInformation/protocolName"),
        vendor=_text(root, "acquisitionSystemInformation/systemVendor"),
        patient_position=_text(root, "measurementInformation/patientPosition"),
        signature=_signature(root),
        sequence_type=_text(root, "sequenceParameters/sequence_type"),
        echo_spacing_ms=_optional_number(root, "sequenceParameters/echo_spacing"),
        last_line=int(high) if high else None,
        last_partition=int(last_partition) if last_partition else None,
        image_counts=tuple(_count(root, counter) for counter in IMAGE_COUNTERS),
        is_multiband=(_optional_number(root, "encoding/parallelImaging/multiband/multiband_factor") or 1) > 1,
        timing=_timing(root),
    )


def person_in_header(source: StoredHeader) -> list[str]:
    root = _root(source)
    return [_text(root, f"subjectInformation/{tag}") for tag in ("patientID", "patientName")]
