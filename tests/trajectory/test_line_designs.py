"""The hand designs of 3D lines and waves, and the model that learns them."""

import numpy as np
import pytest
import torch
from helpers import error, nudft
from sigpy.mri import poisson

import bjork
from bjork import Scanner, named_trajectory
from bjork.core.errors import BjorkError
from bjork.data.datasets.settings import DataSettings, FieldSettings
from bjork.learning.losses import ImageLoss
from bjork.learning.simulation.batch import Batch
from bjork.learning.simulation.simulator import Simulator
from bjork.learning.simulation.slices import load_splits
from bjork.learning.subvolumes import Subvolumes
from bjork.operators.settings import NufftSettings
from bjork.scanner.sequence.sequencer import Sequencer
from bjork.scanner.sequence.settings import SequenceSettings
from bjork.trajectory.designs.lines import caipi_lattice
from bjork.trajectory.models import make_model
from bjork.trajectory.settings import TrajectorySettings

SIZE = {"matrix": [24, 32, 20], "fov_mm": [48, 64, 40], "shots": 60, "samples": 96, "dwell_us": 20}
SITE = Scanner(
    asc="example_site", max_stimulation=0.5, acoustic_bands_hz=[[540, 640], [1030, 1650]], max_band_rms_mT_per_m=4
)
SEQUENCE = {"tr_ms": 16, "selective": False, "dummy_shots": 4, "spoiler_cycles": 1}


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("name", ["even_lines", "variable_lines", "poisson_disc", "caipi", "wave_caipi"])
def test_the_readout_runs_from_edge_to_edge_along_any_axis(name, axis):
    design = named_trajectory(name, readout_axis=axis, **SIZE)
    cycles = design.k * design.geometry.fov_m
    size = SIZE["matrix"][axis]
    assert design.readout_axis == axis and np.allclose(cycles[..., axis], (np.arange(96) - 48) * size / 96)
    assert design.acceleration.in_shots == 24 * 32 * 20 / size / 60
    assert len(np.unique(cycles[:, 0].round(6), axis=0)) == 60 and np.abs(design.omega).max() <= np.pi + 1e-9
    if name in ("poisson_disc", "caipi"):
        assert np.allclose(cycles[:, 0], cycles[:, 0].round())


def places_of(design):
    return (design.k[:, 0, 1:] * design.geometry.fov_m[1:]).round().astype(int)


def test_the_plain_poisson_disc_has_sigpys_density():
    theirs = np.argwhere(poisson((60, 44), 6) != 0) - [30, 22]
    ours = places_of(named_trajectory("poisson_disc", matrix=[16, 60, 44], shots=len(theirs), samples=16, dwell_us=50))
    quantiles = [np.quantile(np.hypot(*(places / [30, 22]).T), [0.1, 0.5, 0.9]) for places in (ours, theirs)]
    assert quantiles[0] == pytest.approx(quantiles[1], abs=0.04)


@pytest.mark.parametrize("name", ["poisson_disc", "caipi"])
def test_a_pattern_has_its_centre_and_any_number_of_shots(name):
    places = places_of(named_trajectory(name, pattern={"centre": 0.6}, **SIZE)).tolist()
    assert all([ky, kz] in places for ky in range(-2, 3) for kz in range(-1, 2))
    for shots in (1, 639, 640):
        assert len(np.unique(places_of(named_trajectory(name, **SIZE | {"shots": shots})), axis=0)) == shots
    with pytest.raises(BjorkError, match="640 Cartesian lines"):
        named_trajectory(name, **SIZE | {"shots": 641})


def test_caipi_takes_the_lattices_of_breuers_table():
    assert caipi_lattice(2, np.ones(2)) == (1, 2, 1) and caipi_lattice(5, np.ones(2)) in ((1, 5, 2), (1, 5, 3))
    assert caipi_lattice(2, np.array([3, 1])) == (2, 1, 0)


def test_corkscrews_ride_on_the_limits():
    size = SIZE | {"fov_mm": [24, 32, 20], "dwell_us": 10, "wave": {"turns": 3}}
    scanner = Scanner(max_slew_T_per_m_per_s=100)
    k = named_trajectory("wave_caipi", scanner=scanner, **size).k
    slew = np.linalg.norm(np.diff(k, 2, axis=1), axis=2) / 1e-10 / 42.576e6
    assert slew[0].min() > 97 and slew.max() < 100 and np.allclose(k[:, :32, 1:], k[:, 32:64, 1:])
    slowed = named_trajectory("wave_caipi", scanner=SITE, sequence=SEQUENCE, **SIZE)
    verdict = bjork.check(slowed, SITE, **SEQUENCE)
    assert verdict.passes and max(verdict.usage[name].share for name in ("stimulation", "bands")) > 0.95


@pytest.mark.parametrize(
    ("model", "name", "scanner", "kind"),
    [
        ("wave", "wave_caipi", Scanner(max_gradient_mT_per_m=20), "gradient_echo"),
        ("wave", "caipi", SITE, "gradient_echo"),
        ("wave", "wave_caipi", SITE, "mprage"),
        ("lines", "caipi", SITE, "gradient_echo"),
    ],
)
def test_no_step_leaves_the_limits_or_moves_the_readout_gradient(model, name, scanner, kind):
    keys = SEQUENCE | ({"kind": kind, "ti_ms": 400, "inversion_tr_ms": 900} if kind == "mprage" else {})
    size = SIZE | {"shots": 24}
    start = named_trajectory(name, scanner=scanner, sequence=keys, readout_axis=1, pattern={"extent": 0.3}, **size)
    learned = make_model(start, TrajectorySettings(model=model), Sequencer(scanner, SequenceSettings(**keys)))
    assert start.distance_per_fov(learned.snapshot()) < 0.2
    for _ in range(2):
        learned.moves[0].data.normal_(std=80)
        learned.commit()
    result = learned.snapshot()
    assert bjork.check(result, scanner, **keys).passes and start.distance_per_fov(result) > 2
    assert np.allclose(result.k[..., 1], start.k[..., 1], atol=1e-6) and np.abs(result.omega).max() <= np.pi + 1e-9
    assert (np.ptp(result.k[..., 0], axis=1).max() < 1e-9) == (model == "lines")


@pytest.mark.parametrize(("name", "count"), [("wave_caipi", 2), ("caipi", 3)])
def test_a_subvolume_is_the_whole_problem_on_its_planes(name, count):
    size = {"matrix": [8, 24, 8], "shots": 5, "samples": 48, "dwell_us": 20, "readout_axis": 1, "wave": {"turns": 2}}
    start = named_trajectory(name, **size)
    settings = TrajectorySettings(model="wave" if name == "wave_caipi" else "lines")
    model = make_model(start, settings, Sequencer(Scanner(), SequenceSettings()))
    simulator = Simulator(start.geometry, 0, 1e-5, NufftSettings(), stays_within_edge=True)
    subvolumes = Subvolumes.of(model, simulator, bjork.recon.Adaptive(), ImageLoss())
    image, maps = torch.randn(1, 8, 24, 8, dtype=torch.complex64), torch.randn(1, 2, 8, 24, 8, dtype=torch.complex64)
    subvolume = Batch(image[:, *subvolumes.planes(1)], maps[:, :, *subvolumes.planes(1)], None, [1], [2])
    (matrix,) = nudft(torch.from_numpy(model.snapshot().omega).flatten(0, 1), maps)
    whole = (matrix.mH @ (matrix @ image.flatten().cdouble())).view_as(image)
    operator, _ = subvolumes.acquire(model(), start.dwell_s, subvolume)
    assert subvolumes.count == count and error(operator.gram(subvolume.image), whole[:, :, 1::count]) < 1e-3
    assert Subvolumes.of(model, simulator, bjork.recon.Adaptive(), ImageLoss("ssim")) is None
    assert Subvolumes.of(model, simulator, bjork.recon.UnrolledNetwork(dims=3), ImageLoss()) is None


@pytest.mark.parametrize("coil_array", ["ring", "helmet"])
def test_the_maps_of_a_subvolume_are_those_planes_of_the_whole(coil_array):
    data = DataSettings(demo=True, coil_array=coil_array, simulated_coils=(6, 6), virtual_coils=4)
    geometry = bjork.Geometry(matrix=(16, 24, 12), fov_mm=(240, 240, 180))
    compact = load_splits(["val"], data, geometry, FieldSettings())["val"].varied(0, [0])
    whole, part = compact.expanded(), compact.expanded((slice(None), slice(1, None, 3), slice(None)))
    assert torch.equal(part.image, whole.image[:, :, 1::3]) and error(part.maps, whole.maps[:, :, :, 1::3]) < 1e-6
