"""Both adjoints against finite differences, and graph mini-batching."""

from functools import partial

import numpy as np
import pytest
from finite_differences import central_difference
from numpy.testing import assert_allclose
from small_systems import Recorder, grid_bias, model_points, network_bias, periodic_bias

from adjoint import cost_of_bias, exact_adjoints, minibatch_update, partial_adjoints, terms_of
from diffsim import Langevin
from forcefield import ForceField
from langevin import simulate
from potentials import Harmonic, MuellerBrown, MuellerBrown5D, biased

STEPS = 40


class Simulation:
    """A noisy biased run whose noise is fixed, and a loss on its last frame."""

    def __init__(self, potential, bias, masses, x):
        self.rng, self.bias = np.random.default_rng(0), bias
        self.U, self.dynamics = biased(potential, bias), Langevin(masses, 300, friction=20)
        self.x, self.p = x, self.dynamics.launch(self.rng, len(x))
        self.noise = self.dynamics.noise(self.rng, STEPS, len(x))
        self.target = x + self.rng.normal(size=x.shape)
        self.xs, self.ps = self.run()

    def run(self):
        states = [(self.x, self.p)]
        for noise in self.noise:
            states.append(self.dynamics.step(self.U, *states[-1], noise))
        return np.array(states).swapaxes(0, 1)

    def surrogate(self, delta_tau):
        """Eq. 14: a position is its recorded value, plus Δτ times the change in velocity."""
        xs, p = [self.x], self.p
        for n, noise in enumerate(self.noise, 1):
            p = self.dynamics.step(self.U, xs[-1], p, noise)[1]
            xs.append(self.xs[n] + delta_tau * (p - self.ps[n]) / self.dynamics.masses)
        return np.array(xs)

    def check(self, adjoints_of, path, price):
        """The loss is the last frame's squared distance, and the bias's cost at that `price`."""
        frames, f, descriptor = self.xs[:-1], self.bias.f, self.bias.descriptor
        flat = frames.reshape(-1, self.x.shape[1])
        dC_dx, slope = cost_of_bias(self.bias, flat)
        running = price * dC_dx.reshape(frames.shape) if price else None
        a = adjoints_of(frames, 2 * (self.xs[-1] - self.target), running=running)
        xi, v = terms_of(descriptor, flat, a.reshape(flat.shape), self.dynamics.dt)
        gradient = f.parameter_gradient(xi, v + price * slope)
        theta, w = self.bias.f.theta.copy(), self.rng.normal(size=len(gradient))

        def loss(h):
            self.bias.f.theta[:] = theta + h * w
            xs = path()
            cost = (f.gradient(descriptor.at(xs[:-1].reshape(flat.shape)).value) ** 2).sum() / 2
            return ((xs[-1] - self.target) ** 2).sum() + price * cost

        assert_allclose(gradient @ w, central_difference(loss, 1e-3), rtol=1e-6)


@pytest.fixture(params=["2d", "5d", "alanine"])
def sim(request, alanine, frames):
    if request.param == "2d":
        return Simulation(MuellerBrown(), grid_bias(), np.array([0.1, 0.3]), model_points(2))
    if request.param == "5d":
        return Simulation(MuellerBrown5D(), network_bias(), np.full(5, 0.05), model_points(5))
    return Simulation(
        ForceField(alanine.parameters), periodic_bias(), alanine.masses.repeat(3), frames[::4]
    )


@pytest.mark.parametrize("price", [0, 0.1])
def test_exact_adjoint_is_the_gradient_of_the_simulation(sim, price):
    sim.check(partial(exact_adjoints, sim.U, sim.dynamics), lambda: sim.run()[0], price)


@pytest.mark.parametrize("multiple, price", [(1, 0), (2.5, 0), (1, 0.1)])
def test_partial_adjoint_is_the_gradient_of_its_surrogate(sim, multiple, price):
    delta_tau = multiple * sim.dynamics.dt
    adjoints_of = partial(partial_adjoints, sim.U, sim.dynamics, delta_tau=delta_tau)
    sim.check(adjoints_of, lambda: sim.surrogate(delta_tau), price)


def test_partial_adjoint_obeys_equation_18():
    U, dynamics = MuellerBrown(), Langevin(np.full(2, 0.1), 300, friction=5)
    x = model_points(2)
    path = np.concatenate(list(simulate(U, dynamics, x, 400, np.random.default_rng(0))))
    a = partial_adjoints(U, dynamics, path, np.ones_like(x), dynamics.dt)[::-1]
    flat = path.reshape(-1, 2)
    H = np.stack([U.hvp(flat, np.tile(axis, (len(flat), 1))) for axis in np.eye(2)], axis=1)
    lowest = np.linalg.eigvalsh(H).min() / 0.1  # mass-weighted
    epsilon = dynamics.dt * lowest + (1 - dynamics.decay) / dynamics.dt
    size, tau = (a**2).sum(axis=2), dynamics.dt * np.arange(400)[:, None]
    assert lowest < 0 < epsilon
    assert (size <= size[0] * np.exp(-2 * epsilon * tau)).all()


def test_the_bound_is_reached_in_a_harmonic_well():
    U, dynamics = Harmonic([0.5], [0]), Langevin(np.ones(1), 300, friction=2)
    a = partial_adjoints(U, dynamics, np.zeros((100, 1, 1)), np.ones((1, 1)), dynamics.dt).ravel()
    assert_allclose(a[0] / a[-1], np.exp(-99 * (dynamics.dt**2 * 0.5 + 0.002)), rtol=1e-4)


@pytest.mark.parametrize("batch, updates", [(120, 5), (None, 1)])
def test_minibatch_gradients_sum_to_the_full_one(batch, updates):
    f, rng, recorder = network_bias().f, np.random.default_rng(0), Recorder()
    xi, v = model_points(5, 500), rng.normal(size=(500, 5))
    minibatch_update(f, recorder, xi, v, batch, rng)
    assert len(recorder.gradients) == updates
    assert_allclose(sum(recorder.gradients), f.parameter_gradient(xi, v), atol=1e-10)
