"""Independent references and small synthetic scans for the tests."""

import csv
import math
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import torch
from hypothesis import strategies as st
from matplotlib.figure import Figure

from bjork.commands.config.experiments import shipped_experiment
from bjork.commands.config.resolve import resolve, settings_of
from bjork.commands.jobs import Call, training_job
from bjork.core.settings import Geometry
from bjork.core.settings.values import overlaid
from bjork.data.datasets.settings import DataSettings, FieldSettings
from bjork.learning.settings import Training
from bjork.learning.simulation.slices import load_splits
from bjork.recon.recipe import Recipe, recipe_for
from bjork.scanner.sequence.sequencer import Sequencer
from bjork.scanner.sequence.settings import SequenceSettings
from bjork.trajectory.designs.design import Design
from bjork.trajectory.designs.table import named_or_stored_trajectory

FOLDER = Path("scans")
BJORK = [sys.executable, "-m", "bjork"]
TINY = [
    "experiment=demo",
    "image.matrix=[32,32]",
    "trajectory.shots=4",
    "trajectory.samples=64",
    "trajectory.dwell_us=10",
    "trajectory.splines=[6,10]",
    "trajectory.init=radial",
    "trajectory.tune=false",
    "trainer.max_steps=6",
    "trainer.validate_every_steps=2",
    "trainer.validation_slices=3",
    "trainer.test_slices=3",
    "trainer.step_size_per_m=1",
    "trainer.accelerator=cpu",
]


def error(found, expected):
    found, expected = torch.as_tensor(found).detach(), torch.as_tensor(expected).detach()
    return float((found - expected).norm() / expected.norm())


def nudft(omega, maps, fieldmap_hz=None, times_s=None):
    """The contract's equation as a dense float64 matrix (batch, coil * M, N), which autograd can follow."""
    shape = maps.shape[2:]
    r = torch.cartesian_prod(*(torch.arange(n) - n // 2 for n in shape)).reshape(-1, len(shape)).double()
    matrix = torch.exp(-1j * (omega.double().reshape(-1, len(shape)) @ r.T))[None] / math.sqrt(len(r))
    if fieldmap_hz is not None:
        matrix = matrix * torch.exp(-2j * math.pi * times_s.double()[:, None] * fieldmap_hz.flatten(1)[:, None])
    return (matrix[:, None] * maps.flatten(2)[:, :, None]).flatten(1, 2)


def problem(shape, batch=2, coils=3, samples=150, dtype=torch.complex64):
    """Random omega with samples at exactly ±π and 0, unit-norm maps, and an image."""
    omega = (2 * torch.rand(samples, len(shape), dtype=dtype.to_real()) - 1) * math.pi
    omega[0], omega[1], omega[2] = math.pi, -math.pi, 0
    maps = torch.randn(batch, coils, *shape, dtype=dtype)
    return omega, maps / maps.norm(dim=1, keepdim=True), torch.randn(batch, *shape, dtype=dtype)


def named_shape(name, settings, geometry, scanner):
    return named_or_stored_trajectory(name, Design.of(settings, geometry, Sequencer(scanner, SequenceSettings())))


def phantom(shape, coils, seed=0):
    """A textured ellipse and smooth unit-norm maps."""
    rng = np.random.default_rng(seed)
    grid = np.stack(np.meshgrid(*((np.arange(n) - n // 2) / n for n in shape), indexing="ij"), -1)
    inside = ((grid / rng.uniform(0.33, 0.4, len(shape))) ** 2).sum(-1) < 1
    image = inside * (1 + 0.3 * np.cos(grid @ rng.normal(0, 14, len(shape))) + 0.5 * (grid[..., 0] > 0.1))
    angles = 2 * np.pi * np.arange(coils) / coils
    centres = 0.6 * np.stack([np.cos(angles), np.sin(angles), 0.5 * np.cos(3 * angles)], 1)[:, : len(shape)]
    maps = np.stack([np.exp(-2 * ((grid - c) ** 2).sum(-1) + 3j * grid @ c) for c in centres])
    return image, maps / np.linalg.norm(maps, axis=0)


def fft(images, dims=2):
    axes = tuple(range(-dims, 0))
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes)


def kspace(shape=(32, 32), coils=4, slices=2, seed=0):
    rng = np.random.default_rng(seed)
    images = np.stack([np.multiply(*phantom(shape, coils, seed * 100 + s)) for s in range(slices)])
    noise = rng.normal(0, 1e-3, (*images.shape, 2)) @ [1, 1j]
    return fft(images + noise, len(shape)).astype(np.complex64)


def header(encoded, encoded_fov, recon=None, recon_fov=None):
    def space(tag, matrix, fov):
        size, field = (f"<x>{v[0]}</x><y>{v[1]}</y><z>1</z>" for v in (matrix, fov))
        return f"<{tag}><matrixSize>{size}</matrixSize><fieldOfView_mm>{field}</fieldOfView_mm></{tag}>"

    spaces = space("encodedSpace", encoded, encoded_fov) + space(
        "reconSpace", recon or encoded, recon_fov or encoded_fov
    )
    return f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>{spaces}</encoding></ismrmrdHeader>'


def write_scan(path, data=None, xml="", **attributes):
    data = kspace() if data is None else data
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["kspace"] = data
        if xml is not None:
            file["ismrmrd_header"] = xml or header(data.shape[-2:], (240, 240))
        file.attrs.update(attributes)
    return path


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def read_k(path):
    with h5py.File(path) as file:
        return file["k"][()]


def command(*arguments, launcher=BJORK, **options):
    """Run a real process, which must succeed."""
    result = subprocess.run([*launcher, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def load(folder=FOLDER, matrix=(32, 32), field=None, **options):
    geometry = Geometry(matrix=matrix, fov_mm=[240] * len(matrix))
    return load_splits(["test"], DataSettings(test=folder, **options), geometry, FieldSettings(maps=field))["test"]


def prepared_run(recon, overrides):
    from bjork.learning.training.run_state import prepare_run  # it brings Lightning with it

    size = {"shots": 4, "samples": 64, "dwell_us": 10, "init": "even_lines", "tune": False}
    overrides = overlaid({"image": {"matrix": 32}, "trajectory": size, "recon": {"iterations": 2}}, overrides)
    values = resolve(shipped_experiment("brain256", Training, recon), overrides=overrides)
    call = Call(values, (), recon, Recipe(values["recon"]), recipe_for, arrays={"train": kspace(slices=3)})
    return prepare_run(training_job(call, settings_of(Training, values), None), torch.device("cpu"))


def labels(slices):
    return [slices.source.label(index) for index in range(len(slices))]


def magnitude_error(found, image):
    return error(found.image[0].abs(), image / image.max())


@st.composite
def damaged(draw, text, lines):
    """``text`` cut short, or with one of the ``lines`` dropped, doubled or given another word."""
    rows = text.splitlines()
    number = draw(lines)
    words = rows[number].split() or [""]
    odd = ["", "0", "-1", "7", "0.5", "1e30", "1e-30", "999999999", "nan", "inf", "x", "é", "1,5", "0x"]
    words[draw(st.integers(0, len(words) - 1))] = draw(st.sampled_from(odd))
    changes = [[], rows[number : number + 1] * 2, *[[" ".join(words)]] * 4]
    cut = draw(st.booleans()) and draw(st.booleans())
    if cut:
        return "\n".join(rows[: number + 1])[: -draw(st.integers(1, 6))]
    return "\n".join([*rows[:number], *draw(st.sampled_from(changes)), *rows[number + 1 :], ""])


# The slowest figures of a run's and an evaluation's report
FIGURES = {
    "bjork.learning.reports.sections": "images gallery",
    "bjork.learning.reports.figures": "trajectories point_spread",
    "bjork.learning.reports.comparison": "distribution",
    "bjork.learning.training.report": "waveforms learning",
}


def skip_drawing(monkeypatch, makes_figures=False):
    """Figures take most of the time of a tiny run. The tests that are marked ``draws`` have the real ones."""
    monkeypatch.setattr(Figure, "savefig", lambda figure, file, **options: file.write(b"not drawn"))
    monkeypatch.setattr("bjork.learning.reports.sections.USUAL_REPLICAS", {2: 2, 3: 2})
    if not makes_figures:
        for module, names in FIGURES.items():
            for name in names.split():
                monkeypatch.setattr(f"{module}.{name}_figure", lambda *_: Figure())
