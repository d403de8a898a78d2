"""A trained bias for other programs, each in its own units and atom numbering."""

import functools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bias import Bias, PeriodicNetwork
from descriptors import Dihedrals
from diffsim_tools.errors import InputError, require
from diffsim_tools.openmm_system import KJ, NM
from diffsim_tools.options import Parser
from diffsim_tools.storage import load_bias, load_case, write_text

HEADER = "# A bias trained by diffsim."


def _molecular_bias(run_dir: str | os.PathLike[str]) -> Bias:
    bias = load_bias(run_dir)
    if not isinstance(bias.descriptor, Dihedrals):
        raise InputError(f"{run_dir} is a model potential with no atoms; export a molecule's run")
    return bias


def openmm_force(run_dir: str | os.PathLike[str]) -> Any:
    """The bias as an OpenMM Force, for a System whose first atoms are the run's, in its order."""
    openmm = require("openmm", "openmm")
    if not hasattr(openmm, "PythonForce"):
        raise InputError('this needs OpenMM 8.5 or later; run: pip install --upgrade "openmm>=8.5"')
    return openmm.PythonForce(functools.partial(_energy_and_forces, _molecular_bias(run_dir)))


def _energy_and_forces(bias: Any, state: Any) -> tuple[float, np.ndarray]:
    """In kJ/mol and kJ/mol/nm."""
    from openmm import unit

    positions = np.asarray(state.getPositions(asNumpy=True).value_in_unit(unit.angstrom))
    count, forces = bias.descriptor.atom_count, np.zeros_like(positions)
    x = positions[:count].reshape(1, -1)
    forces[:count] = -KJ * NM * bias.gradient(x).reshape(-1, 3)
    return KJ * float(bias.energy(x)[0]), forces


def plumed_input(bias: Bias, labels: Sequence[str]) -> str:
    """The network spelled out, a line for each Gaussian and two for each neuron."""
    f, dihedrals = bias.f, bias.descriptor
    assert isinstance(f, PeriodicNetwork) and isinstance(dihedrals, Dihedrals)
    lines = [f"{HEADER} Energies are in kJ/mol, PLUMED's default; atoms count from 1."]

    def custom(name: str, argument: str, formula: str) -> str:
        lines.append(f"{name}: CUSTOM ARG={argument} FUNC={formula} PERIODIC=NO")
        return name

    def affine(name: str, inputs: list[str], w: Iterable[float], b: float) -> tuple[str, str]:
        """COMBINE gives w·h. The constant goes into the formula that follows it."""
        weights = ",".join(f"{value:.17g}" for value in w)
        lines.append(f"{name}: COMBINE ARG={','.join(inputs)} COEFFICIENTS={weights} PERIODIC=NO")
        return name, f"(x{b:+.17g})"

    h = []
    for k, (atoms, label) in enumerate(zip(dihedrals.atoms, labels, strict=True), 1):
        # Names come from a user's file: keep only what PLUMED cannot take for syntax.
        lines.append(
            "# " + "".join(c if c.isascii() and c.isalnum() or c in " :'" else "_" for c in label)
        )
        lines.append(f"ds_t{k}: TORSION ATOMS={','.join(str(atom + 1) for atom in atoms)}")
        for i, centre in enumerate(f.centres, 1):
            formula = f"exp((cos(x-{centre:.17g})-1)*{f.sigma**-2:.17g})"
            h.append(custom(f"ds_g{k}_{i}", f"ds_t{k}", formula))
    *hidden, (W_out, b_out) = f.mlp.layers()
    for layer, (W, b) in enumerate(hidden, 1):
        sums = [affine(f"ds_z{layer}_{i + 1}", h, W[i], b[i, 0]) for i in range(len(W))]
        h = [custom(name.replace("z", "h"), name, f"{z}*(1+tanh({z}/2))/2") for name, z in sums]
    name, z = affine("ds_sum", h, W_out[0], b_out[0, 0])
    lines.append(f"diffsim: BIASVALUE ARG={custom('ds_energy', name, f'{KJ}*{z}')}")
    return "\n".join(lines) + "\n"


def main(argv: Sequence[str] | None) -> None:
    parser = Parser("diffsim export", "Write a molecule's trained bias as PLUMED input.")
    parser.add_argument("run", type=Path, help="the folder of a training run")
    parser.add_argument("--plumed", type=Path, required=True, metavar="FILE", help="file to write")
    parser.switch("--overwrite", "replace the file even if diffsim did not write it")
    options = parser.parse_args(argv)
    text, path = (
        plumed_input(_molecular_bias(options.run), load_case(options.run).labels),
        options.plumed,
    )
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"cannot write {path}; give --plumed a file in a folder that exists")
    if path.exists() and not (options.overwrite or _is_ours(path)):
        raise InputError(f"{path} exists and holds other input; give another name, or --overwrite")
    write_text(path, text)
    print(f"Wrote {path}. Its bias is diffsim.bias, in kJ/mol")


def _is_ours(path: Path) -> bool:
    """Empty, or an earlier export with nothing added to it."""
    lines = path.read_bytes().splitlines()
    ours = b"#", b"ds_", b"diffsim:"
    return (
        not lines or lines[0].startswith(HEADER.encode()) and all(x.startswith(ours) for x in lines)
    )
