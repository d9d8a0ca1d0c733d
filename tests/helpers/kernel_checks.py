"""Each step of a kernel set against the PyTorch reference. For the CPU's tests and Triton's."""

import dataclasses

import torch
from support import CPU, buffers, copy_state, random_state

from fastecpr.denoisers import _models
from fastecpr.denoisers._choice import _Model
from fastecpr.kernels import _reference, layout
from fastecpr.kernels._formulas import Total, formula, where


def _same(actual, expected, name=""):
    torch.testing.assert_close(
        actual.cpu(), expected, rtol=2e-4, atol=2e-4, msg=lambda text: f"{name}: {text}"
    )


def _compare(kernels, device, state, step):
    """`step(kernels, state, move)` may return more tensors to compare."""
    expected, actual = copy_state(state), copy_state(state, device)
    more_expected = step(_reference, expected, lambda tensor: tensor.clone())
    more_actual = step(kernels, actual, lambda tensor: tensor.to(device, copy=True))
    for name, value in buffers(expected).items():
        got = getattr(actual, name)
        # Kernel sets may split a sum differently.
        _same(*((got.sum(1), value.sum(1)) if name == "partials" else (got, value)), name)
    for got, value in zip(more_actual or (), more_expected or (), strict=True):
        _same(got, value)


def _normal(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def encode(kernels, state, move):
    codes = move(_normal(3, *state.image.shape[2:], dtype=torch.complex64))
    out = codes.new_zeros(*state.image.shape[:2], *codes.shape)
    kernels.encode(state.image, codes, out)
    return [out]


def decode(kernels, state, move):
    codes = move(_normal(3, *state.image.shape[2:], dtype=torch.complex64))
    fields = move(_normal(*state.image.shape[:2], *codes.shape, dtype=torch.complex64))
    kernels.decode(fields, codes, state.controls, state.noisy)


def encode_complex_into_a_corner(kernels, state, move):
    frames, _, height, width = state.image.shape
    codes = move(_normal(3, height, width, dtype=torch.complex64))
    out = codes.new_zeros(frames, 1, 3, height + 2, width + 5)
    kernels.encode(move(_normal(frames, 2, height, width)), codes, out)
    return [out]


def decode_complex_from_a_corner(kernels, state, move):
    frames, _, height, width = state.image.shape
    codes = move(_normal(3, height, width, dtype=torch.complex64))
    fields = move(_normal(frames, 1, 3, height + 2, width + 5, dtype=torch.complex64))
    out = move(torch.zeros(frames, 2, height, width))
    kernels.decode(fields, codes, state.controls, out)
    return [out]


def accept_complex(kernels, state, move):
    kernels.accept(state.noisy, dataclasses.replace(state, nonnegative=False))


def project_support_complex(kernels, state, move):
    support = move((_normal(*state.image.shape) > -0.5).to(torch.uint8))
    kernels.project_support(state.noisy, support, state.controls, state.image, state.average, False)


def crop(kernels, state, move):
    frames, channels, height, width = state.image.shape
    kernels.crop(
        move(_normal(frames, channels, height + 2, width + 5)), state.controls, state.noisy
    )


def accept(kernels, state, move):
    kernels.accept(state.noisy, state)


def measure_exact(kernels, state, move):
    kernels.measure(move(_normal(*state.y.shape, dtype=torch.complex64)), state, False)


def measure_laplace(kernels, state, move):
    kernels.measure(move(_normal(*state.y.shape, dtype=torch.complex64)), state, True)


def update_variances(kernels, state, move):
    kernels.update_variances(state)


def perturb_without_noise(kernels, state, move):
    state.scalars[:, layout.INJECTED] = 0
    kernels.perturb(state)


def misfit(kernels, state, move):
    out = move(torch.zeros(2, len(state.y)))
    state.y[:, 0] = 1
    kernels.misfit(state.z1, state.y, out)
    return [out]


def project_modulus(kernels, state, move):
    z = move(_normal(len(state.y), 3, state.y.shape[1], dtype=torch.complex64))
    z[..., 0] = 0
    kernels.project_modulus(z, state.y)
    return [z]


def project_support(kernels, state, move):
    support = move((_normal(*state.image.shape) > -0.5).to(torch.uint8))
    kernels.project_support(state.noisy, support, state.controls, state.image, state.average)


def _scan(state, move, modes=2):
    """An image, windows that overlap and one that touches its far corner, probes and fields."""
    height, width = state.image.shape[2:]
    image = move(_normal(height + 5, width + 3, dtype=torch.complex64))
    corners = move(torch.tensor([[0, 0], [2, 1], [5, 3], [2, 1]], dtype=torch.int32))
    probes = move(_normal(modes, height, width, dtype=torch.complex64))
    return image, corners, probes, move(_normal(4, modes, height, width, dtype=torch.complex64))


def illuminate(kernels, state, move):
    image, corners, probes, fields = _scan(state, move)
    kernels.illuminate(image, corners, probes, fields)
    return [fields]


def correct(kernels, state, move):
    *_, z = _scan(state, move)
    size = z[0, 0].numel()
    y = _normal(6, size).abs() * 2
    y[:, 1::5], y[:, 2::7] = -1, -layout.BOUND - 1.5
    frames = move(torch.tensor([4, 0, 5, 2], dtype=torch.int32))
    levels = move(torch.tensor([0.1, 0.5, 0.05, 1.0]))
    sums = move(torch.zeros(6, -(-size // layout.BLOCK), layout.SUM_COUNT))
    kernels.correct(z, move(y), frames, move(_normal(size).square() / 9), levels, sums)
    return [z, sums.sum(1) / size]


def overlap_image(kernels, state, move):
    image, corners, probes, fields = _scan(state, move, modes=3)
    kernels.overlap_image(fields, corners, probes, image)
    return [image]


def overlap_probe(kernels, state, move):
    image, corners, probes, fields = _scan(state, move, modes=1 + len(state.y) % 2)
    kernels.overlap_probe(fields, corners, image, probes)
    return [probes]


def share_out(kernels, state, move):
    count = state.y.shape[1]
    readings, stray = _normal(count) + 1, _normal(count).roll(1).square()
    z = move(_normal(1, count, dtype=torch.complex64))
    kernels.share_out(z, state.frame(0), move(readings), move(stray))


def hologram_steps(kernels, state, move):
    frames, _, *size = state.image.shape
    image, made = move(_normal(frames, 2, *size)), []
    for is_even in (True, False):
        fields, field = (move(_normal(frames, n, *size, dtype=torch.complex64)) for n in (3, 1))
        even = move(_normal(frames, 1, 1, 1, dtype=torch.complex64))
        around, its_z = (even, even) if is_even else (2j * field, fields.flip(1))
        kernels.lift(image, around, field, excess := torch.empty_like(field))
        kernels.add_ground(fields, its_z, copy := torch.empty_like(fields))
        kernels.gather(fields, excess, gathered := torch.empty_like(image))
        made += [field, excess, fields, copy, gathered]
    kernels.limit(image, move(torch.tensor([0.8, torch.inf, 1.5] * frames)[:frames]))
    return [image, *made]


def volumes(kernels, state, move):
    frames, _, height, width = state.image.shape
    sides = 3, height, width
    codes, image = move(_normal(1, *sides, dtype=torch.complex64)), move(_normal(frames, 2, *sides))
    kernels.encode(image, codes, fields := codes.new_zeros(frames, 1, *codes.shape))
    kernels.decode(fields, codes, state.controls, back := torch.empty_like(image))
    kernels.crop(back, state.controls, turned := torch.empty_like(image))
    buffers = {"image": 0 * image, "average": 2 * image, "support": (image[:, 0] > 0).float()}
    kernels.accept(turned, dataclasses.replace(state, **buffers))
    return [fields, back, turned, *buffers.values()]


@formula
def every_operation(field, weight, each, number):
    clipped = where(weight > 0.1, (field.power() + 1).sqrt(), -weight).at_most(1.5).at_least(-0.2)
    turned = (field * each.conj() - field.times_i()) / (2 + weight * weight)
    return turned, Total(field.dot(each)), 1 / (3 - clipped) * number, Total(clipped)


def formulas(kernels, state, move):
    frames, _, *plane = state.image.shape
    made = []
    for first, second, third in [
        ((frames, 3, *plane), plane, (frames, 1, 1, 1)),
        ((3, *plane), (frames, 1, *plane), ()),
    ]:
        field, each = (move(_normal(*x, 1, dtype=torch.complex64)[..., 0]) for x in (first, third))
        made += every_operation(kernels, field, move(_normal(*second)), each, 0.7)
    return [x / (1 if x.ndim > 2 else plane[0] * plane[1]) for x in made]


STEPS = [
    formulas,
    share_out,
    hologram_steps,
    volumes,
    encode,
    decode,
    crop,
    accept,
    measure_exact,
    measure_laplace,
    update_variances,
    perturb_without_noise,
    project_modulus,
    project_support,
    encode_complex_into_a_corner,
    decode_complex_from_a_corner,
    accept_complex,
    project_support_complex,
    illuminate,
    correct,
    overlap_image,
    overlap_probe,
]
# Those for which Triton has no program.
CPU_STEPS = [misfit]


def check_step(kernels, step, device=CPU, seed=0, **sizes):
    _compare(kernels, device, random_state(seed, **sizes), step)


def check_noise(kernels, device=CPU):
    """White circular Gaussian noise of the prescribed SD, fresh for each count of the counter."""
    state = copy_state(random_state(0, count=20_001), device)
    state.z1.zero_()
    state.correction.zero_()

    def draw():
        state.scalars[:, layout.INJECTED] = state.scalars.new_tensor([1, 3])
        kernels.perturb(state)
        return state.z2.cpu().clone()

    first, again = draw(), draw()
    assert torch.equal(first, again)
    kernels.update_variances(state)
    second = draw()
    for frame, sd in enumerate((1, 3)):
        one, other = first[frame] / sd, second[frame] / sd
        power = one.abs().square()
        assert abs(power.mean() - 1) < 0.03
        assert abs(power.square().mean() - 2) < 0.15
        for zero_mean in (one, one * one, one * other.conj(), one[1:] * one[:-1].conj()):
            assert zero_mean.mean().abs() < 0.03
        assert torch.fft.fft(one, norm="ortho").abs().square().max() < 18


def check_nan_survives(kernels, device=CPU):
    """A diverged frame must stay visibly so, index nothing out of bounds, and spare the others."""
    state = copy_state(random_state(0), device)
    for tensor in (state.noisy, state.z2, state.scalars):
        tensor[0] = torch.nan
    kernels.accept(state.noisy, state)
    kernels.measure(state.z2.clone(), state, False)
    kernels.update_variances(state)
    kernels.perturb(state)
    for tensor in (state.average, state.z2):
        assert tensor[0].isnan().all()
        assert tensor[1].isfinite().all()


def check_network(name, frames, height, width, device="cpu"):
    """Hold the Triton runtime to PyTorch in float64, with a frame that is far above its noise."""
    network = _models.network_from_onnx(_models.read_shipped(name))
    shape = frames, network.channels, height, width
    image = torch.rand(shape, generator=torch.Generator().manual_seed(0))
    sigma = torch.logspace(-0.7, -4, frames)
    given = image.to(device), sigma.to(device)
    bound = _Model(_models.read_shipped(name), "triton").bind(*given, 1, None)
    bound.output.fill_(torch.nan)
    bound.run()
    assert (
        bound.output.cpu() - network.double()(image.double(), sigma.double())
    ).abs().max() < 2e-5
