"""The figures of trajectories, of their point spread and of learning. A 3D trajectory is drawn in perspective."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from bjork.core.kspace.plot import draw_shots, reach_of, shot_colours, shots_drawn, some_shots
from bjork.core.kspace.readout_axis import across
from bjork.core.kspace.trajectory import STRAIGHT_PER_FOV, Trajectory
from bjork.core.report import panels, set_title
from bjork.learning.simulation.simulator import is_within_edge
from bjork.operators.dcf import density_weights
from bjork.operators.sense import SenseNufft
from bjork.scanner.limits.base import Limit
from bjork.scanner.waveform import Waveform

ZOOM = 8
Trajectories = Mapping[str, Trajectory]

PROFILE_BINS = 512  # of the weights, along one axis of k-space
STEPS_PER_VOXEL = 16
WIDEST_VOXELS = 8  # of half a width that is still measured

SHOWN_SHOTS = 3
COLOURS = ("tab:red", "tab:green", "tab:orange")


def _draw_centre(axes: Axes, k: np.ndarray, reach: float) -> None:
    """In 3D, only the samples near the central plane."""
    for shot, colour in zip(some_shots(k), shot_colours(k)):
        is_near = np.abs(shot[:, 2:]).sum(1) <= reach
        kx, ky = np.where(is_near, shot[:, :2].T, np.nan)
        axes.plot(kx, ky, ".-", linewidth=0.4, markersize=2, color=colour)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")


def trajectories_figure(trajectories: Trajectories) -> Figure:
    figure, axes = panels(2, len(trajectories), 1.13)
    reach = max(reach_of(trajectory.k, trajectory.geometry) for trajectory in trajectories.values())
    for column, (name, trajectory) in enumerate(trajectories.items()):
        whole, centre = axes[:, column]
        if trajectory.geometry.dims == 3:
            whole.remove()
            whole = figure.add_subplot(2, len(trajectories), column + 1, projection="3d")
            whole.set(xticks=[], yticks=[], zticks=[])
            for number, axis in enumerate((whole.xaxis, whole.yaxis, whole.zaxis)):
                axis.set_label_text(f"$k_{number}$")
                axis.labelpad = -12
        draw_shots(whole, trajectory.k, trajectory.geometry, reach)
        _draw_centre(centre, trajectory.k, reach / ZOOM)
        for panel in (whole, centre):
            panel.tick_params(labelsize=8)
        set_title(whole, name, *filter(None, [shots_drawn(trajectory.k)]))
        set_title(centre, f"centre, {ZOOM}×")
        centre.set_xlabel("$k_0$ (1/m)")
    for panel in axes[:, 0]:
        panel.set_ylabel("$k_1$ (1/m)")
    return figure


def waveforms_figure(trajectory: Trajectory, limits: Sequence[Limit]) -> Figure:
    """Draw each shot over its readout, with a panel for each of these limits without a memory."""
    figure = Figure((10, 3), layout="constrained")
    figure.suptitle(shots_drawn(trajectory.k), fontsize=10)
    waveform = Waveform.of_readout(some_shots(trajectory.k), trajectory.dwell_s)
    for axes, limit in zip(figure.subplots(1, len(limits)), limits):
        response = limit.response(waveform.gradient_hz_per_m, trajectory.dwell_s)
        magnitudes = limit.magnitude(response)
        times_ms = waveform.times_s[: magnitudes.shape[1]] * 1e3
        ceiling = limit.ceiling or 0
        norm = "each axis" if limit.per_axis else "vector"
        axes.plot(times_ms, magnitudes.T, linewidth=0.5, color="tab:blue", alpha=0.5)
        axes.axhline(ceiling, color="tab:red", linestyle="--", linewidth=1, label=f"limit ({norm})")
        top = 1.22 * max(ceiling, magnitudes.max())
        axes.set(xlabel="time (ms)", ylabel=f"{limit.name}\n({limit.unit})", ylim=(0, top))
        axes.legend(loc="upper right", frameon=False)
    return figure


def learning_figure(losses: Sequence[float], validations: Sequence[Sequence[float]], judged_on: str) -> Figure:
    """Draw the loss with its running mean, and the PSNR of the ``(step, PSNR, SSIM)`` validations."""
    figure = Figure((10, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    steps = np.arange(1, len(losses) + 1)
    left.plot(steps, losses, linewidth=0.4, color="0.7")
    if len(losses):
        window = max(1, len(losses) // 20)
        running_mean = np.convolve(losses, np.ones(window) / window, "valid")
        left.plot(steps[window - 1 :], running_mean)
    left.set(xlabel="step", ylabel="training loss")

    validation_steps, psnr, _ = np.array(validations).T
    right.plot(validation_steps, psnr, ".-")
    right.set(xlabel="step", ylabel=f"{judged_on} PSNR (dB)")
    return figure


def _draw_distributions(
    axes: Axes, values: Mapping[str, np.ndarray], by_person: Callable[[np.ndarray], np.ndarray]
) -> None:
    for place, cases in enumerate(values.values()):
        finite = cases[np.isfinite(cases)]
        axes.boxplot(finite, positions=[place], widths=0.6, whis=(0, 100), medianprops={"color": "k"})
        means = by_person(cases)
        spread = np.linspace(-0.2, 0.2, len(means) + 2)[1:-1]
        axes.plot(place + spread, means, ".", markersize=4, color="tab:blue", alpha=0.7)
    axes.set_xticks(range(len(values)), values, rotation=30, ha="right", fontsize=9, parse_math=False)
    axes.grid(axis="y", alpha=0.3)


def distribution_figure(
    psnr: Mapping[str, Mapping[str, np.ndarray]],
    gains: Mapping[str, Mapping[str, np.ndarray]],
    by_person: Callable[[np.ndarray], np.ndarray],
) -> Figure:
    """Draw a box for the cases and a dot for each person. Both dictionaries are by reconstruction and trajectory."""
    rows = {"PSNR (dB)": psnr} | ({"gain (dB)": gains} if any(gains.values()) else {})
    figure = Figure((max(3.3 * len(psnr), 6), 3.3 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(psnr), squeeze=False, sharey="row")
    for row, (label, by_recon) in zip(grid, rows.items()):
        row[0].set_ylabel(label)
        for axes, values in zip(row, by_recon.values()):
            _draw_distributions(axes, values, by_person)
    for axes, recon in zip(grid[0], psnr):
        set_title(axes, recon)
    for axes in grid[1:].flat:
        axes.axhline(0, color="tab:red", linewidth=0.8)
    return figure


def _half_width_mm(k_per_m: np.ndarray, dcf: np.ndarray, distances_mm: np.ndarray) -> float:
    """Along one axis, where the function is the transform of the weights that are projected onto it."""
    weights, edges = np.histogram(k_per_m, PROFILE_BINS, weights=dcf)
    centres_per_mm = (edges[1:] + edges[:-1]) / 2e3
    profile = np.abs(np.exp(2j * np.pi * np.outer(distances_mm, centres_per_mm)) @ weights)
    (below,) = np.nonzero(profile < profile[0] / 2)
    if not len(below):
        return np.inf
    around = [below[0], below[0] - 1]
    return float(np.interp(profile[0] / 2, profile[around], distances_mm[around]))


def point_spread(trajectory: Trajectory) -> tuple[np.ndarray, list[float]]:
    """Give the density-compensated function's magnitude, with a peak of 1, and its FWHM along each axis in mm."""
    geometry = trajectory.geometry
    operator = SenseNufft(torch.from_numpy(trajectory.omega), torch.ones(1, 1, *geometry.matrix))
    operator = operator.with_samples(is_within_edge(torch.from_numpy(trajectory.k), geometry))
    dcf = density_weights(operator)
    spread = operator.adjoint(dcf[None, None])[0].abs().numpy()
    widths_mm = []
    for axis, voxel_mm in enumerate(geometry.voxel_mm):
        distances_mm = voxel_mm * np.arange(0, WIDEST_VOXELS, 1 / STEPS_PER_VOXEL)
        widths_mm.append(2 * _half_width_mm(trajectory.k[..., axis].ravel(), dcf.numpy(), distances_mm))
    return spread / (spread.max() or 1), widths_mm


def point_spread_figure(trajectories: Mapping[str, Trajectory]) -> Figure:
    """Draw density-compensated point spread functions, in dB below their peak. A volume has its central planes."""
    geometry = next(iter(trajectories.values())).geometry
    planes = [(0, 1)] if geometry.dims == 2 else [(0, 1), (0, 2), (1, 2)]
    sizes = np.array(geometry.matrix)
    ends_mm = (np.stack([0 * sizes, sizes], 1) - sizes[:, None] // 2 - 0.5) * geometry.voxel_mm[:, None]
    figure, axes = panels(len(planes), len(trajectories), 1.1 if geometry.dims == 2 else 0.95)
    for column, (name, trajectory) in zip(axes.T, trajectories.items()):
        spread, widths_mm = point_spread(trajectory)
        for panel, (right, up) in zip(column, planes):
            cut = tuple(slice(None) if axis in (right, up) else size // 2 for axis, size in enumerate(sizes))
            spread_db = 20 * np.log10(spread[cut].T + 1e-9)
            extent = (*ends_mm[right], *ends_mm[up])
            shown = panel.imshow(spread_db, vmin=-70, vmax=0, cmap="magma", origin="lower", extent=extent)
            panel.set(xlabel=f"axis {right} (mm)", ylabel=f"axis {up} (mm)")
            panel.tick_params(labelsize=8)
        set_title(column[0], name, f"FWHM {' × '.join(f'{width:#.3g}' for width in widths_mm)} mm")
    figure.colorbar(shown, ax=axes, label="dB", shrink=0.8)
    return figure


def has_phase_encodes(trajectory: Trajectory) -> bool:
    return trajectory.geometry.dims == 3 and trajectory.readout_axis is not None


def _across(trajectory: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """The two phase-encode axes, and the ``(shots, samples, 2)`` positions on them."""
    axes = across(range(3), trajectory.readout_axis or 0)
    return axes, trajectory.k[..., axes]


def _shown_shots(k: np.ndarray) -> np.ndarray:
    """From the innermost to the outermost."""
    outwards = np.argsort(np.linalg.norm(k.mean(1), axis=1))
    return outwards[np.linspace(0, len(k) - 1, SHOWN_SHOTS).astype(int)]


def has_waves(trajectory: Trajectory) -> bool:
    axes, k = _across(trajectory)
    return bool((np.ptp(k, axis=1) * trajectory.geometry.fov_m[axes]).max() > STRAIGHT_PER_FOV)


def pattern_figure(trajectories: Mapping[str, Trajectory]) -> Figure:
    """Draw each shot's mean place on the phase-encode axes, and the whole path of a few shots."""
    figure, grid = panels(1, len(trajectories))
    reach = 1.06 * max(one.geometry.nyquist_per_m.max() for one in trajectories.values())
    for panel, (name, trajectory) in zip(grid[0], trajectories.items()):
        axes, k = _across(trajectory)
        panel.scatter(*k.mean(1).T, s=min(6, 2000 / len(k)), linewidths=0)
        for shot, colour in zip(_shown_shots(k), COLOURS):
            panel.plot(*k[shot].T, color=colour, linewidth=0.9)
        edge = trajectory.geometry.nyquist_per_m[axes]
        panel.add_patch(Rectangle(tuple(-edge), *2 * edge, fill=False, linestyle="--", linewidth=0.7, color="0.4"))
        labels = {f"{side}label": f"$k_{axis}$ (1/m)" for side, axis in zip("xy", axes)}
        panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", **labels)
        panel.tick_params(labelsize=8)
        set_title(panel, name)
    return figure


def wave_gradients_figure(trajectories: Mapping[str, Trajectory], millitesla_per_hz: float) -> Figure:
    figure, grid = panels(2, len(trajectories), 0.6)
    for column, (name, trajectory) in zip(grid.T, trajectories.items()):
        axes, k = _across(trajectory)
        gradients = np.diff(k[_shown_shots(k)], axis=1) / trajectory.dwell_s * millitesla_per_hz
        times_ms = 1e3 * (trajectory.clock.times_s[:-1] + trajectory.dwell_s / 2)
        for panel, axis, of_axis in zip(column, axes, np.moveaxis(gradients, -1, 0)):
            for gradient, colour in zip(of_axis, COLOURS):
                panel.plot(times_ms, gradient, color=colour, linewidth=0.9)
            panel.set_ylabel(f"$G_{axis}$ (mT/m)")
            panel.tick_params(labelsize=8)
        column[1].set_xlabel("time (ms)")
        set_title(column[0], name)
    largest = max(max(map(abs, panel.get_ylim())) for panel in grid.flat)
    for panel in grid.flat:
        panel.set_ylim(-largest, largest)
    return figure
