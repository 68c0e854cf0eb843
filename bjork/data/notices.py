"""Words the warnings about scans that are used all the same, with one line for each cause."""

from collections.abc import Callable, Iterable, Mapping

from bjork.data.record import Record
from bjork.settings import Geometry

NOTABLE_CROP = 0.005  # of a slice's bright signal
NAMED_FILES = 3


def listed(names: list[str]) -> str:
    return ", ".join(names[:NAMED_FILES]) + (f" and {len(names) - NAMED_FILES} more" if names[NAMED_FILES:] else "")


def slices_named(numbers: Iterable[int]) -> str:
    return f"slice {', '.join(map(str, numbers))}"


def _crop_notices(cropped: Mapping[str, float], geometry: Geometry, resample: bool) -> list[str]:
    names = sorted((name for name in cropped if cropped[name] >= NOTABLE_CROP), key=lambda name: -cropped[name])
    if not names:
        return []
    remedy = (
        "with data.resample=true, raise image.fov_mm" if resample else "set data.resample=true, or raise image.matrix"
    )
    share = f"{cropped[names[0]]:.1%}"
    return [f"{listed(names)}: the crop to {geometry} removes up to {share} of a slice's signal; {remedy}."]


def notices(
    records: Mapping[str, Record], is_selected: Callable[[int], bool], geometry: Geometry, resample: bool
) -> list[str]:
    """For the slices that are selected."""
    by_remark: dict[str, list[str]] = {}
    doubts, cropped = [], {}
    for name, record in records.items():
        for remark in dict.fromkeys(record.remarks):
            by_remark.setdefault(remark, []).append(name)
        for doubt, numbers in record.doubts.items():
            if numbers := list(filter(is_selected, numbers)):
                doubts.append(f"{name}, {slices_named(numbers)}: {doubt}.")
        shares = (share for number, share in zip(record.slices, record.cropped) if is_selected(number))
        cropped[name] = max(shares, default=0)
    remarks = [f"{listed(names)}: {remark}." for remark, names in by_remark.items()]
    return [*_crop_notices(cropped, geometry, resample), *remarks, *doubts]
