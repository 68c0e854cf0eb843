"""Which settings make a run the same run. Its default folder is named after them, and a resume compares them."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from bjork.recon.keywords import keywords, name_of
from bjork.training.settings import Training
from bjork.values import Values, defaults, flatten, followed, overlaid


def _keys(group: str, names: str) -> list[str]:
    return [f"{group}.{name}" for name in names.split()]


# These keys and groups change neither the learning problem nor its path. The data are compared by content instead.
FREE_KEYS = (
    "logger",
    "checkpoint",
    *_keys("data", "root train val test cache_dir suffixes workers"),
    *_keys("trainer", "max_steps epochs accelerator devices num_nodes test_slices slices_at_once"),
)
# Release 0.1.0 named its folders after these keys. Any later key counts only when it is off its default, so that
# old runs are still found. Never add to these tables.
FIRST_KEYS = {
    "name",
    "noise_std",
    "seed",
    *_keys("image", "matrix fov_mm"),
    *_keys("data", "demo contrasts slices resample virtual_coils simulated_coils seed"),
    *_keys("data.augment", "flips turns zoom blur contrast phase_rad"),
    *_keys("field", "maps peak_hz correct"),
    *_keys("trajectory", "model init shots samples dwell_us learn splines constraint penalty_weight echo_time_ms"),
    *_keys("trajectory.spiral", "thinning power extent tune tune_with"),
    *_keys("scanner", "max_gradient_mT_per_m max_slew_T_per_m_per_s norm gradient_raster_us rf_raster_us"),
    *_keys("scanner", "adc_raster_us rf_dead_time_us rf_ringdown_us adc_dead_time_us max_stimulation"),
    *_keys("scanner", "chronaxie_us rheobase_T_per_s effective_length_m"),
    *_keys("nufft", "engine tolerance oversampling width field_tolerance"),
    *_keys("trainer", "batch_size loss step_size_per_m step_falloff network_step_size schedule adam_betas clip"),
    *_keys("trainer", "validate_every_steps validation_slices"),
}
FIRST_RECON_KEYS = {
    "cg_sense": _keys("recon", "lam iterations gradient"),
    "qpls": _keys("recon", "lam iterations gradient"),
    "cs": _keys("recon", "lam iterations wavelet levels"),
    "unn": _keys("recon", "dims lam blocks iterations channels stages gradient"),
}


def _later_defaults(record: Mapping[str, Any]) -> Values:
    """The defaults of the keys that came after the first release, as a record would hold them."""
    name = name_of(record["recon"].get("_target_"))
    recon = {keyword: entry.default for keyword, entry in keywords(name).items()} if name else {}
    first = {*FIRST_KEYS, *FIRST_RECON_KEYS.get(name or "", ())}
    later = {key: value for key, value in flatten({**defaults(Training), "recon": recon}).items() if key not in first}
    decided = followed(overlaid(flatten(record), later))
    return {key: json.loads(json.dumps(decided[key])) for key in later}


def binding(record: Mapping[str, Any]) -> Values:
    """The settings that a run cannot change once it has started, by their dotted keys."""
    free = tuple(f"{key}." for key in FREE_KEYS)
    later = _later_defaults(record)
    bound = {key: value for key, value in flatten(record).items() if not f"{key}.".startswith(free)}
    return {key: value for key, value in bound.items() if key not in later or value != later[key]}


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """A phrase for each binding key that was changed, added or dropped."""
    before, after = binding(old), binding(new)
    changed = [key for key in before | after if before.get(key, ...) != after.get(key, ...)]
    return [f"{key}={before.get(key, 'its default')} (now {after.get(key, 'its default')})" for key in changed]


def digest(identity: object) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True, default=str).encode()).hexdigest()[:8]


def folder_name(record: Mapping[str, Any], sweep_label: str) -> str:
    """Named after the settings and not the time, so that every process and every restart finds it."""
    scans = [record["data"][key] for key in ("root", "train", "val")]
    trainer = record["trainer"]
    return f"{record['name']}-{digest([binding(record), scans, trainer['max_steps'], trainer['epochs'], sweep_label])}"
