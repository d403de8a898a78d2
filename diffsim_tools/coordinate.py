"""After a Müller–Brown run: learn the VAE coordinate, score it and draw it (§5.1, §5.2)."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root
from scipy.spatial import KDTree
from scipy.stats import binned_statistic, spearmanr

from diffsim_tools.training import Run
from diffsim_tools.vae import VAE
from potentials import MuellerBrown

SADDLES = (18.8, 18.0), (35.4, 12.7)  # roughly, from the reactant's side


def minimum_energy_path() -> np.ndarray:
    """Points from reactant to product, by steepest descent from each side of each saddle."""
    U, legs = MuellerBrown(), []
    for guess in SADDLES:
        saddle = root(lambda x: U.gradient(x[None])[0], guess).x
        unstable = np.linalg.eigh(U.hvp(np.array([saddle, saddle]), np.eye(2)))[1][:, 0]
        onward = 0.05 * unstable * np.sign(unstable @ [1, -1])
        back, forth = (
            solve_ivp(lambda t, x: -U.gradient(x[None])[0], (0, 150), start, max_step=0.25).y.T
            for start in (saddle - onward, saddle + onward)
        )
        legs += [back[::-1], forth]
    return np.concatenate(legs)


def progress_along_path(points: np.ndarray) -> np.ndarray:
    """The arc length, in Å, of each point's nearest place on the minimum-energy path."""
    path = minimum_energy_path()
    length = np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
    return length[KDTree(path).query(points)[1]]


def learn_coordinate(run: Run) -> None:
    """Train on every other replica of the evaluation, and score on the rest."""
    from diffsim_tools import figures  # workers need not load Matplotlib

    case, seed = run.case, run.summary["settings"]["seed"]
    paths = np.concatenate([side.xi for side in run.after]).astype(float)
    seen, unseen = (paths[half::2].reshape(-1, paths.shape[2]) for half in (0, 1))
    vae = VAE(seen, seed)
    vae.fit(seen, seed)
    z = figures.in_pieces(vae.coordinate, unseen)
    correlation = spearmanr(z, progress_along_path(unseen[:, list(case.plane)])).statistic
    run.summary["vae_rank_correlation"] = abs(float(correlation))
    run.save_summary()
    print(f"VAE coordinate: rank correlation {abs(correlation):.3f} with the minimum-energy path")

    z *= np.sign(correlation)  # either sign is as good; let it rise towards the product
    figure, (left, right) = figures.panels(2)
    mean = figures.binned(case, unseen, z, "mean", 72)
    figures.draw_map(left, case, mean, "VAE coordinate", "latent z", cmap="coolwarm")
    U, B = (figures.in_pieces(V.energy, unseen) for V in (case.system.potential, run.bias))
    for energy, label in (U, "U₀"), (U + B, "U₀ + B"):
        mean, edges, _ = binned_statistic(z, energy, bins=40, range=np.quantile(z, [0.002, 0.998]))
        right.plot(figures.centres(edges), mean - np.nanmin(mean), label=label)
    right.set(xlabel="latent z", ylabel="mean potential above its minimum (kcal/mol)")
    right.legend()
    figures.save(figure, run.folder / "coordinate.png")
