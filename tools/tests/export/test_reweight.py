"""`reweight`, on trajectories that are drawn so that their ΔF is known."""

import shutil

import numpy as np
import pytest
from helpers import FIXTURES, diffsim, periodic_bias
from numpy.testing import assert_allclose

from diffsim_tools import InputError, load_bias, reweight
from diffsim_tools.runs import storage
from langevin import KB

KT, DELTA_F = KB * 300, 1.0


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Alanine, with a steep bias for crossing and a mild one for sampling."""
    folder = shutil.copytree(FIXTURES / "format1/alanine", tmp_path_factory.mktemp("a") / "run")
    x = np.concatenate([well.frames for well in storage.load_case(folder).system.wells])
    for name, spread in ("bias", 8 * KT), ("levelled", 0.4 * KT):
        W, _ = (bias := periodic_bias()).f.mlp.layers()[-1]
        W *= spread / bias.energy(x).std()
        storage.save_bias(folder, bias, name)
    return folder


def trajectory(run, seed=0, stays=600, stay=5):
    """Frames of the wells in nm, their descriptors, and the bias in kJ/mol. Each stay is in one
    well. Without the bias, all of a well's frames are equally likely."""
    rng, bias = np.random.default_rng(seed), storage.load_flat_bias(run)
    wells = [well.frames.astype(float) for well in storage.load_case(run).system.wells]
    chance = [np.exp(-(bias.energy(x) + n * DELTA_F) / KT) / len(x) for n, x in enumerate(wells)]
    in_product = rng.random(stays) < chance[1].sum() / sum(p.sum() for p in chance)
    drawn = [rng.choice(x, stays * stay, p=p / p.sum()) for x, p in zip(wells, chance, strict=True)]
    x = np.where(in_product.repeat(stay)[:, None], drawn[1], drawn[0])
    return x.reshape(len(x), -1, 3) / 10, bias.descriptor.at(x).value, 4.184 * bias.energy(x)


def test_the_error_allows_for_frames_that_depend_on_each_other(run):
    drawn = (trajectory(run, seed=seed, stay=10)[1:] for seed in range(12))
    found = [reweight(run, *pair, basin=("phi", 0, 2.3)) for pair in drawn]
    z = np.array([(f.delta_f - DELTA_F) / f.delta_f_error for f in found])
    assert abs(z.mean()) < 1 and 0.5 < z.std() < 1.7


def test_weights_undo_the_bias_at_the_given_temperature(run):
    _, xi, B = trajectory(run)
    for temperature in None, 400:
        found = reweight(run, xi, B + 1e4, temperature=temperature)
        w = np.exp(B / 4.184 / KB / (temperature or 300))
        assert_allclose(found.weights, w / w.sum(), rtol=1e-6)
        assert found.effective_frames == pytest.approx(w.sum() ** 2 / (w**2).sum())
    low, high = reweight(run, xi, B).delta_f_interval
    assert low < DELTA_F < high


def test_positions_in_a_box_and_in_other_units_give_the_same(run):
    unit = pytest.importorskip("openmm.unit")
    x, xi, B = trajectory(run)
    box = np.array([[1.2, 0, 0], [-0.4, 1.15, 0], [0.5, 0.3, 1.1]])
    wrapped = x + np.random.default_rng(0).integers(-1, 2, x.shape) @ box
    after_water = np.pad(wrapped, [(0, 0), (3, 0), (0, 0)])
    quantities = 10 * x * unit.angstrom, [e / 4.184 * unit.kilocalorie_per_mole for e in B]
    expected = reweight(run, xi, B).delta_f
    for found in (
        reweight(run, xi % (2 * np.pi), B),
        reweight(run, *quantities),
        reweight(run, after_water, B, atoms=range(3, 25), box=box),
    ):
        assert found.delta_f == pytest.approx(expected)
    assert "`box`" in reweight(run, wrapped, B).warnings[0]


def test_the_temperature_and_a_basin_may_be_quantities(run):
    unit = pytest.importorskip("openmm.unit")
    _, xi, B = trajectory(run)
    expected = reweight(run, xi, B, temperature=320, basin=(1, 0, np.pi * 3 / 4))
    basin = 1, 0 * unit.degree, 135 * unit.degree
    found = reweight(run, xi, B, temperature=320 * unit.kelvin, basin=basin)
    assert found.delta_f == pytest.approx(expected.delta_f) != reweight(run, xi, B).delta_f


def test_a_number_that_the_frames_do_not_support_is_withheld(run, caplog):
    _, xi, B = trajectory(run)
    for reason, frames, energies in [
        ("not the run's bias", xi, B / 4.184),
        ("not the run's bias", xi[1:], B[:-1]),
        ("crossings", *trajectory(run, stays=12, stay=100)[1:]),
        ("crossings", *trajectory(run, stays=1, stay=100)[1:]),
        ("run for longer", xi[:2], B[:2]),
        ("effective frames", xi, 4.184 * load_bias(run).f.energy(xi)),
    ]:
        found = reweight(run, frames, energies)
        assert found.delta_f is found.delta_f_error is found.delta_f_interval is None
        assert any(reason in warning for warning in found.warnings) and "No ΔF" in str(found)
        assert reason in caplog.text and found.weights.sum() == pytest.approx(1)


def test_a_bias_on_the_wrong_atoms_gives_no_number(run):
    """Its energies agree with the frames, so only the bonds can tell."""
    x = np.roll(trajectory(run)[0], 3, axis=1)  # the molecule is not where the export assumed
    B = 4.184 * storage.load_flat_bias(run).energy(10 * x.reshape(len(x), -1))
    found = reweight(run, x, B)
    assert found.delta_f is None and "lack the molecule's bonds" in found.warnings[0]


def test_one_reason_to_withhold_hides_no_other(run):
    _, xi, B = trajectory(run, stays=4, stay=5)
    reasons = " ".join(reweight(run, xi, B + 100 * (np.arange(len(B)) % 5 == 0)).warnings)
    assert "effective frames" in reasons and "crossings" in reasons


def test_a_reactions_distances_are_in_nm_and_its_walls_may_be_counted():
    run = FIXTURES / "format2/reaction"
    x = np.concatenate([well.frames[:50] for well in storage.load_case(run).system.wells])
    x, bias = np.random.default_rng(0).permutation(x), storage.load_flat_bias(run)
    B = 4.184 * bias.energy(x) + 5 * (np.arange(len(x)) < 10)
    by_position = reweight(run, x.reshape(len(x), -1, 3) / 10, B)
    by_distance = reweight(run, bias.descriptor.at(x).value / 10, B)
    assert by_position.crossings == by_distance.crossings > 15
    assert not any("energies" in warning for warning in by_position.warnings + by_distance.warnings)


def test_bad_arguments_are_named(run):
    x, xi, B = trajectory(run, stays=10)
    for cause, frames, energies, more in [
        ("one number for each", xi, B[1:], {}),
        ("too few", xi[:1], B[:1], {}),
        ("shape", xi[:, :2], B, {}),
        ("shape", x[:, :20], B, {}),
        ("shape", [], [], {}),
        ("finite", xi, B * np.nan, {}),
        ("cannot read `frames`", "frames.dcd", B, {}),
        ("`box`", x, B, {"box": [2, 2, 2]}),
        ("`temperature`", xi, B, {"temperature": 0}),
        ("no descriptor", xi, B, {"basin": ("chi", 0, 1)}),
    ]:
        with pytest.raises(InputError, match=cause):
            reweight(run, frames, energies, **more)


@pytest.mark.slow
def test_the_example_in_water_withholds_after_a_few_picoseconds(tmp_path, capsys, monkeypatch):
    pytest.importorskip("openmm")
    from diffsim_tools.examples import water

    train = water.train_molecule
    monkeypatch.setattr(water, "train_molecule", lambda *a, **k: train(*a, **k, budget=50_000))
    monkeypatch.setattr(water, "SETTLING", 100)
    diffsim("example", "water", "--out", tmp_path, "--nanoseconds", 0.004)
    out = capsys.readouterr().out
    assert "No ΔF from" in out and "crossings between the wells" in out
    assert "not the run's bias" not in out and np.load(tmp_path / "water.npz")["energies"].any()
