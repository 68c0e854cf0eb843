from pathlib import Path

import numpy as np
import pypulseq as pp
import pytest
import torch
from helpers import named_shape, read_k

from bjork.hardware.scanner import Scanner
from bjork.sequence.read import read_sequence
from bjork.settings import Geometry
from bjork.trajectory.models import SplineModel
from bjork.trajectory.settings import TrajectorySettings
from bjork.trajectory.trajectory import Trajectory

BRAIN = Geometry(matrix=(256, 256), fov_mm=(240, 240))
VOLUME = Geometry(matrix=(48, 48, 32), fov_mm=(240, 240, 160))


def save(name, geometry=BRAIN, scanner=None, **options):
    """``learned`` is a random walk that rides on the limits, which is the hardest case to play."""
    settings, scanner = TrajectorySettings(shots=4, **options), scanner or Scanner()
    trajectory = named_shape("spiral" if name == "learned" else name, settings, geometry, scanner)
    if name == "learned":
        model = SplineModel(trajectory, settings, scanner)
        model.moves[-1].data += 60 * torch.randn_like(model.moves[-1])
        model.commit()
        trajectory = model.snapshot()
    trajectory.save(Path("k.h5"))
    return trajectory.k


def read_back(raster=10e-6):
    system = pp.Opts(rf_dead_time=100e-6, rf_ringdown_time=30e-6, adc_dead_time=10e-6)
    system.grad_raster_time = system.block_duration_raster = raster
    sequence = pp.Sequence(system)
    sequence.read("scan.seq")
    return sequence


@pytest.mark.parametrize("name", ["radial", "spiral", "learned", "even_lines"])
@pytest.mark.parametrize(("geometry", "raster_us"), [(BRAIN, 10), (BRAIN, 4), (VOLUME, 10)])
def test_pypulseq_plays_every_sample(name, geometry, raster_us, bjork):
    k = save(name, geometry)
    bjork("export", "input=k.h5", "output=scan.seq", f"scanner.gradient_raster_us={raster_us}")
    sequence = read_back(raster_us * 1e-6)
    played, _, excitations, _, _ = sequence.calculate_kspace()
    played = played.T.reshape(4, 1280, 3)
    assert sequence.check_timing()[0] and len(excitations) == 4
    assert np.linalg.norm(played - np.pad(k, [(0, 0), (0, 0), (0, 3 - geometry.dims)]), axis=-1).max() * 0.24 < 0.05
    assert np.allclose(read_k("scan.played.h5"), played[..., : geometry.dims])
    times = np.arange(0, sequence.duration()[0], 1e-6)
    gradient = np.stack([np.interp(times, *wave, left=0, right=0) for wave in sequence.waveforms()]) / 42.576e6
    assert np.linalg.norm(gradient, axis=0).max() <= 0.05
    assert np.linalg.norm(np.diff(gradient), axis=0).max() / 1e-6 <= 150
    assert "passes" in bjork("check", "input=scan.seq", f"scanner.gradient_raster_us={raster_us}").out


def test_te_tr_flip_and_spoiling(bjork):
    save("radial")
    bjork("export", "input=k.h5", "output=scan.seq", "sequence.te_ms=8", "sequence.tr_ms=25", "sequence.flip_deg=30")
    sequence = read_back()
    _, _, excitations, _, samples = sequence.calculate_kspace()
    assert np.diff(excitations) == pytest.approx(25e-3) and samples[640] - excitations[0] == pytest.approx(
        8e-3, abs=6e-6
    )
    pulses = [rf for number in sequence.block_events if (rf := sequence.get_block(number).rf)]
    assert abs(pulses[0].signal.sum()) * 1e-6 * 360 == pytest.approx(30, rel=1e-3)
    assert np.degrees([rf.phase_offset for rf in pulses]) == pytest.approx([0, 117, 351, 342], abs=0.01)
    for axis, expected in zip(sequence.get_gradients(), [0, 0, 4 / 5e-3]):
        assert axis.integrate(excitations[1], 50e-3) == pytest.approx(expected, abs=0.1)
    assert "shortest is" in bjork("export", "input=k.h5", "output=b.seq", "sequence.te_ms=1", status=2).err


def test_illegal_trajectory_fails_and_leaves_the_old_file(bjork):
    save("learned", scanner=Scanner(max_slew_T_per_m_per_s=170))
    Path("scan.seq").write_text("old")
    assert "slew rate is 11" in bjork("check", "input=k.h5", status=1).out
    assert "slew rate" in bjork("export", "input=k.h5", "output=scan.seq", status=2).err
    assert Path("scan.seq").read_text() == "old" and not Path("scan.played.h5").exists()


def test_check_judges_the_prewinder_and_the_timing(bjork):
    save("radial")  # its readout has no slew at all
    bjork("export", "input=k.h5", "output=scan.seq")
    assert "slew rate" in bjork("check", "input=scan.seq", "scanner.max_slew_T_per_m_per_s=100", status=1).out
    assert "RF_DEAD_TIME" in bjork("check", "input=scan.seq", "scanner.rf_dead_time_us=500", status=1).out
    Trajectory(read_k("k.h5"), 4.05e-6, BRAIN).save(Path("odd.h5"))
    assert "dwell" in bjork("check", "input=odd.h5", status=1).out


@pytest.mark.parametrize("name", ["spiral", "learned"])
def test_stimulation_ceiling_holds_for_the_whole_sequence(name, bjork):
    save(name)
    assert "nerve stimulation is" in bjork("check", "input=k.h5", "scanner.max_stimulation=0.6", status=1).out
    save(name, scanner=Scanner(max_stimulation=0.6))
    bjork("export", "input=k.h5", "output=scan.seq", "scanner.max_stimulation=0.6")
    assert "passes" in bjork("check", "input=scan.seq", "scanner.max_stimulation=0.6").out


@pytest.mark.parametrize(
    "value",
    [
        "max_gradient_mT_per_m=0.05",
        "max_gradient_mT_per_m=50000",
        "max_slew_T_per_m_per_s=150000",
        "max_slew_T_per_m_per_s=0.15",
        "gradient_raster_us=0.01",
        "rf_raster_us=1000",
        "rf_dead_time_us=0.1",
        "chronaxie_us=0.359",
        "effective_length_m=370",
    ],
)
def test_values_in_the_wrong_unit_are_refused(value, bjork):
    assert value.split("=")[0] in bjork("check", "input=k.h5", f"scanner.{value}", status=2).err


def test_an_old_file_whose_packed_shape_is_as_long_as_the_shape():
    differences = [0.1, 0.3, 0.6, -0.2, -0.5, -0.3]
    Path("old.seq").write_text(
        "[VERSION]\nmajor 1\nminor 3\nrevision 1\n\n[BLOCKS]\n1 0 0 1 0 0 0 0\n\n[GRADIENTS]\n1 1000 1 0\n\n"
        "[SHAPES]\n\nshape_id 1\nnum_samples 6\n" + "\n".join(map(str, differences)) + "\n\n"
    )
    waveform = read_sequence(Path("old.seq"), Scanner()).get_block(1).gx.waveform
    assert waveform == pytest.approx(1000 * np.cumsum(differences), abs=1e-3)
