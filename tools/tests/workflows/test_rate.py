import json
import math

import numpy as np
import pytest
from barriers import Curve, on_a_line
from helpers import TOOLS, diffsim

from bias import Bias
from diffsim_tools import InputError, estimate_rate, find_free_energy, find_rate
from diffsim_tools.analysis.rates import Rate
from diffsim_tools.dynamics.propagator import Propagator
from diffsim_tools.runs.folders import clear
from diffsim_tools.runs.storage import load_case
from diffsim_tools.sampling import transition_paths, umbrella
from diffsim_tools.sampling.equilibrium import Sampler
from diffsim_tools.setup.effort import SamplingEffort
from diffsim_tools.workflows.equilibrium import Job, begin_sampling
from langevin import KB, TIME_UNIT

KT, FRICTION = KB * 300, 400.0
TWO_WELLS = np.array([4, 0, -8, 0.5, 0])
THREE_WELLS = np.array([30, 0, -60, 0, 30, 0, 0])
FOUR_WELLS = 120 * np.poly([-1, -0.45, 0.45, 1] * 2)  # the highest step joins the inner two


def overdamped_rates(curve):
    """In 1/s, by Kramers's integral from x = −1 to 1, with the exact committor q."""
    x, dx = np.linspace(-1.6, 1.6, 4001, retstep=True)
    u = curve.energy(x[:, None]) / KT
    resistance, p = np.cumsum(np.exp(np.where(np.abs(x) < 1, u, -np.inf))) * dx, np.exp(-u) * dx
    q, D = resistance / resistance[-1], KT / TIME_UNIT**2 / (FRICTION / 1000)  # Å²/fs
    return 1e15 * D / resistance[-1] / np.array([p @ (1 - q), p @ q])


def on(coefficients):
    case = on_a_line(Curve(*coefficients), FRICTION, time_step=0.5)
    return case.system, Bias(Curve(*-0.8 * coefficients))


@pytest.mark.parametrize(
    ("coefficients", "between"),
    [
        (TWO_WELLS, 0),
        pytest.param(THREE_WELLS, 1, marks=pytest.mark.slow),
        pytest.param(FOUR_WELLS, 2, marks=pytest.mark.slow),
    ],
)
def test_rates_are_those_of_kramers(coefficients, between):
    found = estimate_rate(*on(coefficients))
    assert found.reliable and found.details["intermediates"] == between
    for way, exact in zip(
        ["forward", "backward"], overdamped_rates(Curve(*coefficients)), strict=True
    ):
        assert abs(math.log(getattr(found, f"rate_{way}") / exact)) < math.log(1.4)


@pytest.mark.slow
def test_a_rate_from_shots_that_end_nowhere_is_withheld():
    found = estimate_rate(*on(TWO_WELLS), steps=100, budget=1e5)
    assert not found.reliable and found.rate_forward is None and found.barrier_backward is None
    assert any("`steps`" in warning for warning in found.warnings)


@pytest.mark.slow
def test_shots_that_end_nowhere_are_made_longer(monkeypatch):
    monkeypatch.setattr(transition_paths, "LONGEST", 250)
    system, bias = on(TWO_WELLS)
    assert estimate_rate(system, bias, steps=250, budget=2e6).details["unfinished_share"] > 0.1
    exact = overdamped_rates(Curve(*TWO_WELLS))[0]
    assert abs(math.log(estimate_rate(system, bias).rate_forward / exact)) < math.log(1.4)


@pytest.mark.parametrize("name", ["tolerance", "budget", "steps"])
def test_a_limit_that_cannot_be_kept_is_refused(name):
    with pytest.raises(InputError, match=f"`{name}`"):
        estimate_rate(*on(TWO_WELLS), **{name: 10 if name == "budget" else 0})


@pytest.fixture
def run(tmp_path):
    """Dimethylformamide, hardly trained."""
    Chem = pytest.importorskip("rdkit.Chem.AllChem")
    mol = Chem.AddHs(Chem.MolFromSmiles("CN(C)C=O"))
    Chem.EmbedMolecule(mol, randomSeed=1)
    for name, angle in ("a.sdf", 0), ("b.sdf", 180):
        Chem.SetDihedralDeg(mol.GetConformer(), 0, 1, 3, 4, angle)
        Chem.MolToMolFile(mol, str(tmp_path / name))
    run, pair = tmp_path / "run", (tmp_path / "a.sdf", tmp_path / "b.sdf")
    diffsim("train", *pair, "--out", run, "--levelling-only", "--budget", 3e4, "--workers", 1)
    return run


@pytest.mark.slow
def test_windows_get_only_what_a_flat_bias_that_failed_has_left_of_the_budget(run, monkeypatch):
    spent, advance, flatten = [], Propagator.advance_moving, Sampler.flatten

    def counted(self, steps):
        spent.append(steps * self.moving.sum())
        return advance(self, steps)

    def failed(*args):
        (stage := flatten(*args)).state.crosses = False
        return stage

    monkeypatch.setattr(Propagator, "advance_moving", counted)
    monkeypatch.setattr(Sampler, "flatten", failed)
    found = find_free_energy(run, budget=9e5, tolerance=1e-6)
    assert found.details["umbrella_windows"] and sum(spent) <= found.force_evaluations <= 9e5
    clear(run, overwrite=True)  # or another molecule's run would take these windows for its own
    assert not list(run.glob("*.npz"))


@pytest.mark.slow
def test_walkers_that_are_slow_over_many_low_steps_keep_their_flat_bias(tmp_path):
    pytest.importorskip("openmm")
    pair = [TOOLS / "benchmarks/pairs/trialanine" / name for name in ("a.pdb", "b.pdb")]
    diffsim("train", *pair, "--out", tmp_path, "--levelling-only", "--budget", 1e5, "--workers", 1)
    sampling = begin_sampling(Job(load_case(tmp_path), 300, folder=tmp_path), budget=3e5)
    assert not sampling.crosses and not sampling.exchange.state.hamiltonians.windows


@pytest.mark.slow
def test_windows_that_leave_a_gap_are_replaced(run, monkeypatch):
    along, effort = umbrella.PlaceWindows._along, SamplingEffort(4_000_000, 64)

    def at_first_only_near_the_ends(self, path):
        kept = [0, 1, -2, -1] if self.shape.stiffer == 1 else slice(None)
        return tuple(column[kept] for column in along(self, path))

    monkeypatch.setattr(umbrella.PlaceWindows, "_along", at_first_only_near_the_ends)
    monkeypatch.setattr("diffsim_tools.workflows.equilibrium.sampling_effort", lambda *_: effort)
    monkeypatch.setattr("diffsim_tools.workflows.rate.WINDOWS_ABOVE", 0)
    found = find_rate(run, budget=1e5, tolerance=0.5)
    assert "gap" not in str(found.warnings) and len(list(run.glob("windows*.npz"))) == 2
    assert found.details["transition_paths"] > 20


@pytest.mark.slow
def test_windows_that_transitions_pass_beside_are_made_wider(run, monkeypatch):
    effort, widths = SamplingEffort(4_000_000, 64), []

    def at_first_a_few_carry_the_flux(job, dynamics, sampled, exchange, **_):
        widths.append(np.median(1 / exchange.state.hamiltonians.windows.bound.max(axis=1)))
        paths = {"transition_paths": 1000, "effective_paths": 3 if len(widths) == 1 else 100}
        return Rate([], sampled.force_evaluations, {"umbrella_windows": 1, **paths})

    monkeypatch.setattr("diffsim_tools.workflows.equilibrium.sampling_effort", lambda *_: effort)
    monkeypatch.setattr("diffsim_tools.workflows.rate.WINDOWS_ABOVE", 0)
    monkeypatch.setattr("diffsim_tools.workflows.rate._shoot", at_first_a_few_carry_the_flux)
    assert find_rate(run, tolerance=0.5).details["effective_paths"] == 100
    assert len(widths) == 2 and widths[1] > 1.5 * widths[0]


@pytest.mark.slow
def test_an_amide_turns_as_fast_both_ways_and_a_stopped_run_goes_on(run, capsys):
    def stop(name, share):
        if name == "shots" and share:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        find_rate(run, budget=4e5, progress=stop)
    diffsim("rate", run, "--budget", 4e5, "--workers", 1)
    assert "half-life" in (printed := capsys.readouterr().out) and "Sampling kept near" in printed
    found = json.loads((run / "rate.json").read_text(encoding="utf-8"))
    assert found["reliable"] and found["umbrella_windows"] and len(found["states"]) == 2
    assert (run / found["states"][0]["structure"]).exists()
    assert found["force_evaluations"] - found["sampling_evaluations"] <= 4e5
    assert abs(found["barrier_forward"] - found["barrier_backward"]) < 0.4
    saddle = load_case(run).search.paths[0].barriers[0]
    assert abs(found["barrier_forward"] - saddle) < 1.5
