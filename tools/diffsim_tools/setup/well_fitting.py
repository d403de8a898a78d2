"""Fit the two wells to unbiased runs, leaving out the frames of replicas that have escaped.

Over a low barrier some replicas leave their state while it is sampled. A Gaussian fitted to their
frames too would reach to the barrier's top or beyond, and count as arrivals what are none.
"""

from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from array_module import place
from descriptors import Descriptor, difference
from diffsim import Langevin, Well
from diffsim_tools.dynamics.propagator import Propagator
from diffsim_tools.errors import InputError
from diffsim_tools.molecules.molecule import Molecule
from diffsim_tools.network.paths import NEGLIGIBLE_BARRIER_KT, ReactionPath
from diffsim_tools.setup.dihedrals import ROTATED
from diffsim_tools.setup.effort import check_memory, effort_for
from diffsim_tools.states import progress
from langevin import KB

WARMING, WELL_STEPS = 1000, 3000  # steps that are left out of a well, and steps in all


def wells_of_molecule(
    molecule: Molecule,
    minima: np.ndarray,
    descriptor: Descriptor,
    paths: Sequence[ReactionPath],
    *,
    temperature: float,
    seed: int,
) -> tuple[Well, Well]:
    """As `fit_wells`, with fewer replicas and more frames of each, and none after it is lost."""
    replicas = effort_for(molecule).well_replicas
    check_memory(
        minima.shape[1], descriptor.at(minima).value.shape[1], 0, block=replicas, workers=1
    )
    bath = Langevin(molecule.masses.repeat(3), temperature, friction=10.0)  # to warm up quickly
    U, bath = place((molecule.potential, bath), np)
    propagator, kept = Propagator(U, bath, minima.repeat(replicas, axis=0), None, [seed]), []
    with threadpool_limits(1):  # more threads would change the order of an SCF's sums
        while propagator.steps < WELL_STEPS and propagator.moving.any():
            x = propagator.advance(25 if replicas < 32 else 100)[-1]
            if propagator.steps >= WARMING:
                kept.append(np.where(propagator.moving[:, None], x, np.nan).astype(float))
    if propagator.lost.reshape(2, -1).mean(axis=1).max() > 0.5:
        raise InputError(
            "the forces failed for most replicas even without a bias; check the structures, the "
            "`charge` and the `multiplicity`"
        )
    halves = (half.reshape(-1, minima.shape[1]) for half in np.split(np.array(kept), 2, axis=1))
    frames = [half[np.isfinite(half[:, 0])] for half in halves]
    tops = [(s.frames[s.top], s.energies.max()) for path in paths for s in path.steps]
    ends = paths[0].energies[[0, -1]] if paths else np.zeros(2)
    least = ends + NEGLIGIBLE_BARRIER_KT * KB * temperature
    borders = [[x for x, energy in tops if energy > each] for each in least]
    return own_wells(frames, minima, descriptor, replicas, borders)


def own_wells(
    frames: Sequence[np.ndarray],
    minima: np.ndarray,
    descriptor: Descriptor,
    replicas: int,
    borders: Sequence[Sequence[np.ndarray]] = ((), ()),
) -> tuple[Well, Well]:
    """The wells of the `frames` of that many `replicas` from each minimum. A frame is left out if
    it is nearer to the other minimum, or lies beyond a saddle among its own state's `borders`."""
    xi, ends = [descriptor.at(x).value for x in frames], descriptor.at(minima).value
    own = [(progress(descriptor, each, ends) > 0.5) == n for n, each in enumerate(xi)]
    a, b = (Well(x, descriptor, 0.9) for x in frames)
    overlap = a.contains(xi[1]).mean(), b.contains(xi[0]).mean()
    # The shares add up to 1 once replicas forget where they began. A few may all escape by chance.
    mixed = sum(stays.mean() for stays in own) < 1.5 - replicas**-0.5
    if mixed and max(overlap) > 0.5 and min(overlap) > 0.1:
        raise InputError(
            "both structures are in the same well at this temperature, as unbiased runs from each "
            "reach the other; give two with a barrier between them, or a lower `temperature`"
        )

    gap = np.abs(difference(descriptor, ends[0], ends[1]))
    differs = gap >= min(ROTATED, gap.max())  # a rotation elsewhere does not leave the state
    for n, name in enumerate(["reactant", "product"]):
        for x in borders[n]:
            outward = differs * difference(descriptor, descriptor.at(x[None]).value[0], ends[n])
            if np.abs(outward).max() > gap.max() / 4:  # or else it is such a rotation's saddle
                own[n] &= difference(descriptor, xi[n], ends[n]) @ outward < outward @ outward
        if own[n].mean() < 0.05:
            raise InputError(
                f"the {name} is not stable at this temperature, as unbiased runs leave it at once; "
                "give the structure that they lead to, or a lower `temperature`"
            )
    a, b = (Well(x[stays], descriptor, 0.9) for x, stays in zip(frames, own, strict=True))
    return a, b
