"""Write the packaged alanine.json from OpenMM's ff19SB: python scripts/make_alanine.py"""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

from peptides import write_pdb

from diffsim_tools import load_molecule
from diffsim_tools.molecules.pairs import relax

CREDIT = (
    "Parameters of Amber ff19SB (Tian et al., J. Chem. Theory Comput. 16, 528, 2020), "
    "as OpenMM ships them in amber19/protein.ff19SB.xml. Made by scripts/make_alanine.py."
)


def main() -> None:
    minima = []
    with tempfile.TemporaryDirectory() as folder:
        for phi_psi in (-140, 155), (70, -60):  # β, C7ax
            write_pdb(path := Path(folder, "alanine.pdb"), ["ALA"], phi_psi)
            molecule = load_molecule(path)
            minima.append(relax(molecule.potential, molecule.positions).round(5))
    data = replace(molecule, positions=minima[0]).to_json()
    data = {"credit": CREDIT, **data, "product": minima[1].tolist()}
    data = json.loads(json.dumps(data), parse_float=lambda text: float(f"{float(text):.13g}"))
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in data.items())
    (Path(__file__).parents[1] / "diffsim_tools/molecules/alanine.json").write_text(
        f"{{\n{lines}\n}}\n", encoding="utf-8"
    )


if __name__ == "__main__":
    main()
