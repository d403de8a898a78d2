"""Write pairs of other kinds than the recipe was made on: python tools/benchmarks/more_pairs.py"""

from pathlib import Path

from rdkit import Chem
from rdkit.Chem import rdDistGeom, rdForceFieldHelpers, rdMolTransforms

# Each is its SMILES, and a dihedral's atoms with its two values in degrees.
PAIRS = {
    "methyl-acetate": ("CC(=O)OC", (2, 1, 3, 4), 0, 180),  # an ester, Z to E
    "furfural": ("O=Cc1ccco1", (0, 1, 2, 6), 180, 0),  # a conjugated single bond
    "dimethylaziridine": ("CN1C[C@H]1C", (0, 1, 3, 4), 145, 0),  # a nitrogen that inverts
    "butene": ("CC=CC", (0, 1, 2, 3), 180, 0),  # a double bond, E to Z
    "dimethyl-disulfide": ("CSSC", (0, 1, 2, 3), 85, -85),  # one screw sense to the other
    "difluorobiphenyl": ("Fc1ccccc1-c1ccccc1F", (1, 6, 7, 12), 55, -55),  # a hindered biaryl
    "butane": ("CCCC", (0, 1, 2, 3), 65, -65),  # mirror images, with a deeper basin between them
    "tetrahydropyran": ("C1CCOCC1", (0, 1, 2, 3), 55, -55),  # one chair to its mirror image
    "styrene": ("CC(C)=C(C)c1ccccc1C", (1, 3, 5, 10), 90, -90),  # an axis to a double bond
    "tolylfluorene": ("Cc1ccccc1C1c2ccccc2-c2ccccc21", (1, 6, 7, 8), 120, -60),  # to an sp³ atom
    "nitrosamine": ("CC(C)N(C)N=O", (1, 3, 5, 6), 180, 0),  # a partly double N–N bond
}
# Each of these goes to its mirror image.
MIRRORED = {
    "anilide": "CC(=O)N(C)c1ccccc1C(C)(C)C",  # an axis to an amide's nitrogen
    "bridged-lactam": "CN1C(=O)Cc2ccccc2-c2ccccc21",  # a biaryl whose axis is in a ring
    "aryl-imide": "O=C1C=C(C)C(=O)N1c1ccccc1C(C)(C)C",  # an axis between two carbonyls
    "aryl-ketone": "CC(C)(C)C(=O)c1c(C)ccc2ccccc12",  # an axis to a ketone
    "helicene": "Cc1cccc2ccc3ccc4ccccc4c3c12",  # a helix of fused rings, with no axis
    "hydrazide": "CC(=O)N(C)n1c(C)nc2ccccc2c1=O",  # an axis between two nitrogens
    "diene": "CC(C)=C(Br)C(Br)=C(C)C",  # an axis between two double bonds, with no ring
    "cyclooctene": "C1CCC/C=C/CC1",  # a trans double bond that must swing through its ring
    "diaryl-ether": "CC(C)(C)c1cccc(C)c1Oc1ccccc1C",  # two axes that are geared
    "dimethylcyclohexane": "C[C@@H]1CCCC[C@@H]1C",  # a cis pair swaps axial and equatorial
    "cyclooctadiene": r"C1C/C=C\CC/C=C\1",  # a twist-boat
    "formanilide": "O=CN(C)c1c(C)cccc1Cl",  # an axis to an amide with two rotamers
    "chlorobenzamide": "CC(C)N(C)C(=O)c1ccccc1Cl",  # an axis, an amide and an isopropyl
}


def conformer(smiles: str, atoms: tuple[int, int, int, int], degrees: float) -> Chem.Mol:
    """Of some relaxed conformers, the one whose dihedral is nearest."""
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    rdDistGeom.EmbedMultipleConfs(mol, 40, randomSeed=1, useExpTorsionAnglePrefs=False)
    if not mol.GetBondBetweenAtoms(*atoms[1:3]).IsInRing():
        rdMolTransforms.SetDihedralDeg(mol.GetConformer(0), *atoms, degrees)
    rdForceFieldHelpers.MMFFOptimizeMoleculeConfs(mol, maxIters=2000, mmffVariant="MMFF94s")

    def miss(conformer: Chem.Conformer) -> float:
        return abs((rdMolTransforms.GetDihedralDeg(conformer, *atoms) - degrees + 180) % 360 - 180)

    return Chem.Mol(mol, confId=min(mol.GetConformers(), key=miss).GetId())


def mirror_images(smiles: str) -> list[Chem.Mol]:
    """The lowest of some relaxed conformers, and its reflection."""
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    rdDistGeom.EmbedMultipleConfs(mol, 40, randomSeed=1)
    ends = rdForceFieldHelpers.MMFFOptimizeMoleculeConfs(mol, maxIters=2000, mmffVariant="MMFF94s")
    a, b = (Chem.Mol(mol, confId=ends.index(min(ends))) for _ in "ab")
    b.GetConformer().SetPositions(a.GetConformer().GetPositions() * [-1, 1, 1])
    return [a, b]


def write(name: str, ends: list[Chem.Mol]) -> None:
    (folder := Path(__file__).parent / "pairs" / name).mkdir(exist_ok=True)
    for end, mol in zip("ab", ends, strict=True):
        Chem.MolToMolFile(mol, str(folder / f"{end}.sdf"))


if __name__ == "__main__":
    for name, (smiles, atoms, *angles) in PAIRS.items():
        write(name, [conformer(smiles, atoms, degrees) for degrees in angles])
    for name, smiles in MIRRORED.items():
        write(name, mirror_images(smiles))
