"""The four Triton kernels around the FFT: pad and gather for ``E``, and spread and combine for ``E'``.

All arrays are contiguous and complex, but for the tables. They have three image axes, of sizes ``N`` in the image and
``K`` on the grid; a plane's first has size 1. The image's corner lies at ``C``, and it never wraps on the last axis. A
channel is one coil of one batch item. ``W`` are the kernel's widths. The tables are ``firsts[axis, sample]`` and
``weights[axis, sample, tap]``.

Every index into an array has 64 bits, since it comes from ``_program``. One program writes each value, and sums in a
fixed order, so the results are deterministic.
"""

import triton
import triton.language as tl


@triton.jit
def _program() -> tl.tensor:
    return tl.program_id(0).to(tl.int64)


@triton.jit
def _load(array: tl.tensor, index: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """The real and the imaginary parts, which are 0 outside the mask."""
    parts = 2 * tl.expand_dims(index, -1) + tl.arange(0, 2)
    return tl.split(tl.load(array + parts, tl.expand_dims(mask, -1), other=0.0))


@triton.jit
def _store(array: tl.tensor, index: tl.tensor, real: tl.tensor, imag: tl.tensor, mask: tl.tensor) -> None:
    parts = 2 * tl.expand_dims(index, -1) + tl.arange(0, 2)
    tl.store(array + parts, tl.join(real, imag), tl.expand_dims(mask, -1))


@triton.jit
def _rows_and_columns(length: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tl.tensor:
    """This program's block of an array whose rows have that length."""
    blocks_in_row = (length + COLUMNS - 1) // COLUMNS
    row = _program() // blocks_in_row * ROWS + tl.arange(0, ROWS)
    column = _program() % blocks_in_row * COLUMNS + tl.arange(0, COLUMNS)
    return row[:, None], column[None, :]


@triton.jit
def pad(
    images: tl.tensor,
    maps: tl.tensor,
    grids: tl.tensor,
    channels: tl.tensor,
    coils: tl.tensor,
    channels_of_maps: tl.tensor,
    N0: tl.constexpr,
    N1: tl.constexpr,
    N2: tl.constexpr,
    K0: tl.constexpr,
    K1: tl.constexpr,
    K2: tl.constexpr,
    C0: tl.constexpr,
    C1: tl.constexpr,
    C2: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Write each coil's image into its grid, and zeros around it."""
    row, column = _rows_and_columns(K2, ROWS, COLUMNS)
    channel = row // K1 // K0
    is_on_grid = (channel < channels) & (column < K2)
    i0 = (row // K1 - C0 + K0) % K0
    i1 = (row - C1 + K1) % K1
    i2 = column - C2
    is_inside = is_on_grid & (i0 < N0) & (i1 < N1) & (i2 >= 0) & (i2 < N2)
    x_real, x_imag = _load(images, ((channel // coils * N0 + i0) * N1 + i1) * N2 + i2, is_inside)
    s_real, s_imag = _load(maps, ((channel % channels_of_maps * N0 + i0) * N1 + i1) * N2 + i2, is_inside)
    real = s_real * x_real - s_imag * x_imag
    imag = s_real * x_imag + s_imag * x_real
    _store(grids, row * K2 + column, real, imag, is_on_grid)


@triton.jit
def combine(
    grids: tl.tensor,
    maps: tl.tensor,
    images: tl.tensor,
    items: tl.tensor,
    coils: tl.tensor,
    channels_of_maps: tl.tensor,
    N0: tl.constexpr,
    N1: tl.constexpr,
    N2: tl.constexpr,
    K0: tl.constexpr,
    K1: tl.constexpr,
    K2: tl.constexpr,
    C0: tl.constexpr,
    C1: tl.constexpr,
    C2: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """The adjoint of ``pad``: ``Σ_c conj(S_c) ⊙`` the image's part of coil c's grid."""
    row, i2 = _rows_and_columns(N2, ROWS, COLUMNS)
    item = row // N1 // N0
    is_inside = (item < items) & (i2 < N2)
    i0 = row // N1 % N0
    i1 = row % N1
    j0 = (i0 + C0) % K0
    j1 = (i1 + C1) % K1
    j2 = i2 + C2
    real = tl.zeros((ROWS, COLUMNS), tl.float32)
    imag = tl.zeros((ROWS, COLUMNS), tl.float32)
    for coil in range(coils):
        channel = item * coils + coil
        z_real, z_imag = _load(grids, ((channel * K0 + j0) * K1 + j1) * K2 + j2, is_inside)
        s_real, s_imag = _load(maps, ((channel % channels_of_maps * N0 + i0) * N1 + i1) * N2 + i2, is_inside)
        real += s_real * z_real + s_imag * z_imag
        imag += s_real * z_imag - s_imag * z_real
    _store(images, row * N2 + i2, real, imag, is_inside)


@triton.jit
def gather(
    grids: tl.tensor,
    firsts: tl.tensor,
    weights: tl.tensor,
    samples: tl.tensor,
    channels: tl.tensor,
    M: tl.tensor,
    K0: tl.constexpr,
    K1: tl.constexpr,
    K2: tl.constexpr,
    W0: tl.constexpr,
    W1: tl.constexpr,
    W2: tl.constexpr,
    CHANNELS: tl.constexpr,
    SAMPLES: tl.constexpr,
    TAPS: tl.constexpr,
) -> None:
    """Interpolate some channels' grids at some samples. The last axis's taps are neighbours, and read at once."""
    channel, sample = _rows_and_columns(M, CHANNELS, SAMPLES)
    is_wanted = (channel < channels) & (sample < M)
    on_axis0 = tl.minimum(sample, M - 1)[:, :, None]  # its row in the tables
    on_axis1 = on_axis0 + M
    on_axis2 = on_axis1 + M
    first0 = tl.load(firsts + on_axis0)
    first1 = tl.load(firsts + on_axis1)
    tap2 = tl.arange(0, TAPS)[None, None, :]
    j2 = (tl.load(firsts + on_axis2) + tap2) % K2
    is_read = is_wanted[:, :, None] & (tap2 < W2)

    real = tl.zeros((CHANNELS, SAMPLES, TAPS), tl.float32)
    imag = tl.zeros((CHANNELS, SAMPLES, TAPS), tl.float32)
    for tap0 in range(W0):
        weight0 = tl.load(weights + on_axis0 * W2 + tap0)
        plane = channel[:, :, None] * K0 + (first0 + tap0) % K0
        for tap1 in range(W1):
            weight = weight0 * tl.load(weights + on_axis1 * W2 + tap1)
            z_real, z_imag = _load(grids, (plane * K1 + (first1 + tap1) % K1) * K2 + j2, is_read)
            real += weight * z_real
            imag += weight * z_imag
    weight2 = tl.load(weights + on_axis2 * W2 + tap2, tap2 < W2, other=0.0)
    _store(samples, channel * M + sample, tl.sum(weight2 * real, 2), tl.sum(weight2 * imag, 2), is_wanted)


@triton.jit
def _weights_at(
    firsts: tl.tensor,
    weights: tl.tensor,
    row: tl.tensor,
    j: tl.tensor,
    K: tl.constexpr,
    W: tl.constexpr,
    TAPS: tl.constexpr,
) -> tl.tensor:
    """``(sample, cell)``: those along one axis, of some rows of the tables at the grid points ``j``."""
    tap = j - tl.load(firsts + row)
    tap = tl.where(tap < 0, tap + K, tap)
    return tl.load(weights + row * TAPS + tap, tap < W, other=0.0)


@triton.jit
def spread(
    samples: tl.tensor,
    firsts: tl.tensor,
    weights: tl.tensor,
    listed: tl.tensor,
    starts: tl.tensor,
    grids: tl.tensor,
    channels: tl.tensor,
    M: tl.tensor,
    K0: tl.constexpr,
    K1: tl.constexpr,
    K2: tl.constexpr,
    W0: tl.constexpr,
    W1: tl.constexpr,
    W2: tl.constexpr,
    T0: tl.constexpr,
    T1: tl.constexpr,
    T2: tl.constexpr,
    CHANNELS: tl.constexpr,
    SAMPLES: tl.constexpr,
) -> None:
    """The adjoint of ``gather``, for some channels on one tile of ``T`` cells.

    The samples that reach into a tile are ``listed`` from ``starts[tile]`` to ``starts[tile + 1]``.
    """
    tiles0 = (K0 + T0 - 1) // T0
    tiles1 = (K1 + T1 - 1) // T1
    tiles2 = (K2 + T2 - 1) // T2
    tile = _program() % (tiles0 * tiles1 * tiles2)
    channel = (_program() // (tiles0 * tiles1 * tiles2) * CHANNELS + tl.arange(0, CHANNELS))[:, None]
    cell = tl.arange(0, T0 * T1 * T2)[None, :]
    j0 = (tile // tiles2 // tiles1).to(tl.int32) * T0 + cell // T2 // T1
    j1 = (tile // tiles2 % tiles1).to(tl.int32) * T1 + cell // T2 % T1
    j2 = (tile % tiles2).to(tl.int32) * T2 + cell % T2

    real = tl.zeros((CHANNELS, T0 * T1 * T2), tl.float32)
    imag = tl.zeros((CHANNELS, T0 * T1 * T2), tl.float32)
    end = tl.load(starts + tile + 1)
    for start in range(tl.load(starts + tile), end, SAMPLES):
        place = start + tl.arange(0, SAMPLES)
        sample = tl.load(listed + place, place < end, other=0)
        y_real, y_imag = _load(samples, channel * M + sample[None, :], (channel < channels) & (place < end)[None, :])
        weight = _weights_at(firsts, weights, sample[:, None] + M + M, j2, K2, W2, W2)
        weight *= _weights_at(firsts, weights, sample[:, None] + M, j1, K1, W1, W2)
        if K0 > 1:
            weight *= _weights_at(firsts, weights, sample[:, None], j0, K0, W0, W2)
        # Three products on the tensor cores are as accurate as one in float32, and take a third of its time.
        real = tl.dot(y_real, weight, real, input_precision="tf32x3")
        imag = tl.dot(y_imag, weight, imag, input_precision="tf32x3")
    is_on_grid = (channel < channels) & (j0 < K0) & (j1 < K1) & (j2 < K2)
    _store(grids, ((channel * K0 + j0) * K1 + j1) * K2 + j2, real, imag, is_on_grid)
