"""`Solver.module`, against the solver and against finite differences; and its graph for ONNX."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import photograph

import fastecpr
from fastecpr import CDP, OSF, LinearOperator, NearField, Solver, denoisers, simulate
from fastecpr.export._tracing import Traced

pytestmark = pytest.mark.filterwarnings("ignore::fastecpr.DataWarning")
TRUTH = photograph(24)
CODED = CDP.random(TRUTH.shape)
FAST = fastecpr.PRESETS["fast"]
BRIEF = FAST.replace(
    general_stages=[FAST.general_stages[0].replace(iterations=4, averaged=2)],
    osf_stages=[FAST.osf_stages[-1].replace(iterations=5, averaged=2)],
    near_field_stages=[stage.shortened(2) for stage in FAST.near_field_stages],
)


class UnevenDetector(fastecpr.Operator):
    """A^H A is not diagonal, so the iteration takes conjugate gradients."""

    shape, measurement_shape = CODED.shape, CODED.measurement_shape
    gains = torch.rand(measurement_shape, generator=torch.Generator().manual_seed(0)) + 1

    def apply(self, image):
        return CODED.apply(image) * self.gains

    def apply_adjoint(self, z):
        return CODED.apply_adjoint(z * self.gains)


def case(kind):
    """An operator, a true image, the noise's alpha, and the solver's and the call's arguments."""
    if kind == "colour":
        return CODED, photograph(24, colour=True), 15, {"channel_axis": -1}, {}
    if kind == "complex":
        field = (TRUTH + 50) * np.exp(1j * TRUTH.T / 100)
        return CDP.random(TRUTH.shape, 6, domain="complex"), field, 10, {}, {}
    if kind == "own":
        return UnevenDetector(), TRUTH, 15, {}, {}
    if kind == "osf":
        return OSF(TRUTH.shape), TRUTH, 4, {}, {"init": TRUTH + 9 * np.sin(TRUTH) + 9}
    if kind.startswith("hologram"):
        spots = np.exp(-((np.hypot(*np.indices((56, 56)) - 24.0) / 6) ** 4))
        numbers = (0.1, 0.06) if kind == "hologram" else (0.005, 0.004)
        operator = NearField(spots.shape, fresnel_numbers=numbers, flat=1, register=False)
        return operator, np.exp(-(0.3 + 0.8j) * spots), 0.04, {}, {}
    return CODED, TRUTH, 15, {}, {}


KINDS = ["cdp", "colour", "complex", "own", "osf", "hologram", "hologram in levels"]


def error(image, truth):
    turn = np.exp(1j * np.angle(np.vdot(image, truth))) if np.iscomplexobj(truth) else 1
    return np.linalg.norm(image * turn - truth)


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_as_good_as_the_solver_and_its_gradient_is_that_of_finite_differences(kind):
    operator, truth, alpha, built, known = case(kind)
    y = simulate(truth, operator, alpha=alpha, **built)
    solver = Solver(operator, preset=BRIEF, device="cpu", **built)
    module, init = solver.module().double(), {k: torch.tensor(x[None]) for k, x in known.items()}
    inputs = [torch.tensor(x, dtype=torch.float64).requires_grad_() for x in (y[None], [alpha])]
    image = module(*inputs, **init)[0]
    assert image.shape == truth.shape
    ours = error(solver(y, alpha=alpha, **known).image, truth)
    assert error(image.detach().numpy(), truth) < 1.1 * ours

    def loss(image):
        return (image - torch.tensor(truth)).abs().square().mean()

    gradients = torch.autograd.grad(loss(image), inputs)
    for at, gradient in enumerate(gradients):
        step = 1e-6 * inputs[at].detach().mean() * gradient / gradient.norm()
        with torch.no_grad():
            ends = [
                loss(
                    module(
                        *(x + by * step if n == at else x for n, x in enumerate(inputs)), **init
                    )[0]
                )
                for by in (1, -1)
            ]
        expected = pytest.approx(float((gradient * step).sum()), rel=0.01)
        assert float(ends[0] - ends[1]) / 2 == expected


def test_gradients_reach_the_codes_and_the_denoiser():
    network = denoisers.network("gray-small").double()
    module = Solver(CODED, preset="realtime", denoiser=copy.deepcopy(network).float()).module()
    module = module.double()
    y, phases = (torch.tensor(x) for x in (simulate(TRUTH, CODED, alpha=15), np.angle(CODED.codes)))
    weights = module.denoisers[0].tail[0].bias

    def loss():
        image = module(y[None].double(), 15, codes=torch.exp(1j * phases))
        return (image - torch.tensor(TRUTH)).square().mean()

    unknowns = phases.requires_grad_(), weights
    for unknown, gradient in zip(unknowns, torch.autograd.grad(loss(), unknowns), strict=True):
        with torch.no_grad():
            step, ends = 1e-6 * gradient / gradient.norm(), []
            for by in (1, -2):
                unknown += by * step
                ends.append(float(loss()))
            unknown += step
        assert (ends[0] - ends[1]) / 2 == pytest.approx(float((gradient * step).sum()), rel=0.01)


def test_gradients_pass_through_an_operator_of_two_functions():
    y, gradients = torch.tensor(simulate(TRUTH, CODED, alpha=15)[None]).float().requires_grad_(), []
    preset = FAST.replace(general_stages=FAST.cdp_stages)
    for operator in (CODED, LinearOperator(TRUTH.shape, CODED.forward, CODED.adjoint)):
        image = Solver(operator, preset=preset, device="cpu").module()(y, 15)
        gradients += torch.autograd.grad(image.square().mean(), y)
    assert (gradients[0] - gradients[1]).norm() < 0.02 * gradients[0].norm()


@given(scale=st.floats(-6, 6), zeros=st.floats(0, 0.1), alpha=st.sampled_from([None, 0, 15]))
def test_zeros_gaps_and_any_units_give_finite_gradients(scale, zeros, alpha):
    y = torch.tensor(simulate(TRUTH, CODED, alpha=15)).float().repeat(2, 1, 1, 1) * 10**scale
    draws = torch.rand(y.shape, generator=torch.Generator().manual_seed(0))
    y = torch.where(draws < zeros, 0, torch.where(draws > 0.95, -1, y)).requires_grad_()
    module = Solver(CODED, preset="realtime", device="cpu").module()
    image = module(y, alpha and alpha * 10**scale) / 10**scale
    assert error(image[1].detach().numpy(), TRUTH) < (0.15 + 3 * zeros) * np.linalg.norm(TRUTH)
    image.square().mean().backward()
    assert all(each.grad.isfinite().all() for each in (y, *module.parameters()))
    assert not y.grad[draws > 0.95].any()


def test_it_can_be_pickled_and_leaves_the_shipped_weights_alone():
    solver = Solver(CODED, preset="realtime", device="cpu")
    y = torch.tensor(simulate(TRUTH, CODED, alpha=15)[None])
    expected = (module := solver.module())(y.float(), 15)
    torch.testing.assert_close(pickle.loads(pickle.dumps(module))(y.float(), 15), expected)
    torch.nn.init.zeros_(next(module.parameters()))
    torch.testing.assert_close(solver.module()(y.float(), 15), expected)


def test_a_plain_call_that_would_lose_a_gradient_names_the_module(cdp_solver, cdp_y):
    with pytest.warns(UserWarning, match=r"solver\.module\(\)"):
        cdp_solver(torch.tensor(cdp_y).requires_grad_())


def test_what_it_cannot_do_is_refused():
    y = torch.ones(1, *CODED.measurement_shape)
    module = Solver(CODED, preset="realtime").module()
    for call, words in (
        (lambda: module(y[0], 1), r"y\[None\]"),
        (lambda: module(y.numpy(), 1), "must be a tensor"),
        (lambda: module(y, [1, 2]), "give one, or 1"),
        (lambda: module(y, 1, codes=y), "codes must be"),
        (lambda: Solver(OSF((8, 8))).module()(torch.ones(1, 16, 16), 1), "as init"),
        (lambda: Solver(CODED).module("white"), "noise_model"),
        (lambda: Solver(CODED, channel=fastecpr.channels.Poisson(1)).module(), "no channel"),
    ):
        with pytest.raises((ValueError, TypeError), match=words):
            call()


@pytest.mark.parametrize("kind", KINDS[1:])
def test_its_graph_on_real_numbers_gives_its_image_for_other_readings(kind):
    operator, truth, alpha, built, known = case(kind)
    module = Solver(operator, preset=BRIEF, device="cpu", **built).module()
    module.projections = 8

    def solve(y, alpha, init=None):
        image = module(y, alpha, init=init)
        return torch.view_as_real(image) if image.is_complex() else image

    def inputs(seed, gain):
        y = gain * simulate(truth, operator, alpha=alpha, seed=seed, **built)
        y.flat[:: 97 * seed or y.size] = -1
        given = y, gain * alpha, *(gain * x for x in known.values())
        return [torch.tensor(np.float32(x))[None] for x in given]

    traced = Traced(solve, inputs(0, 1))
    with torch.no_grad():
        found, expected = (each(*inputs(1, 3)) for each in (traced, solve))
    assert (found - expected).norm() < 1e-3 * expected.norm()
