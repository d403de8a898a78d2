"""Amber ff19SB for a peptide: by its residues as the file names them, or else by its bonds."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from diffsim_tools.engines.system_xml import as_text, checked, read_system, write_system
from diffsim_tools.errors import InputError, require
from diffsim_tools.molecules.faults import STRAINED
from diffsim_tools.molecules.geometry import Bond, pieces, usual_length
from diffsim_tools.molecules.matching import Graph, match, same_names
from diffsim_tools.molecules.molecule import Atom
from diffsim_tools.molecules.structures import Structure

FF19SB = "amber19/protein.ff19SB.xml"
PLAIN = {"constraints": None, "rigidWater": False, "removeCMMotion": False}
RESIDUES = set(
    """ACE NME ALA ARG ASH ASN ASP CYM CYS CYX GLH GLN GLU GLY HID HIE HIP HIS HYP ILE LEU LYN LYS
    MET PHE PRO SER THR TRP TYR VAL""".split()
)


@functools.cache
def _force_field() -> Any:
    return require("openmm.app", "openmm").ForceField(FF19SB)


def may_be_peptide(structure: Structure) -> bool:
    """By a residue's name or by an N–C–C=O backbone. This needs no OpenMM, as a ligand must not."""
    graph = structure.graph()
    near = graph.neighbours
    backbones = (_is_backbone(atom, graph.elements, near) for atom in range(len(near)))
    return any(atom.residue in RESIDUES for atom in structure.atoms) or any(backbones)


def _is_carbonyl(atom: int, elements: Sequence[str], near: list[list[int]]) -> bool:
    return elements[atom] == "C" and any(
        elements[n] == "O" and len(near[n]) == 1 for n in near[atom]
    )


def _is_backbone(atom: int, elements: Sequence[str], near: list[list[int]]) -> bool:
    alphas = (n for n in near[atom] if elements[n] == "C")
    amino = any(elements[n] == "N" for alpha in alphas for n in near[alpha])
    return amino and _is_carbonyl(atom, elements, near)


def standard_names(atoms: Sequence[Atom]) -> tuple[Atom, ...]:
    """The PDB's names for what other programs call otherwise, such as H for HN, and HIS for HIE."""
    tables = require("openmm.app", "openmm").PDBFile
    tables._loadNameReplacementTables()
    renamed = []
    for atom in atoms:
        residue = tables._residueNameReplacements.get(atom.residue, atom.residue)
        name = tables._atomNameReplacements.get(residue, {}).get(atom.name, atom.name)
        renamed.append(atom._replace(name=name, residue=residue))
    return tuple(renamed)


def ff19sb_system(structure: Structure) -> tuple[Any, tuple[Atom, ...]] | None:
    """The System and its atoms, both in the file's order, or None if ff19SB lacks some residue."""
    structure = replace(structure, atoms=standard_names(structure.atoms))
    atoms, graph = structure.atoms, structure.graph()
    numbers = sorted({atom.number for atom in atoms})
    named = [[n for n, atom in enumerate(atoms) if atom.number == number] for number in numbers]
    if len({(atom.number, atom.name) for atom in atoms}) == len(atoms):
        topology = topology_of(atoms, named, _bonds_by_name(structure, named))
        if not _force_field().getUnmatchedResidues(topology):
            return _system(topology, named), atoms
    residues = _residues(graph)
    topology = topology_of(atoms, residues, graph.bonds)
    if not _force_field().getUnmatchedResidues(topology):
        return _system(topology, residues), _template_names(topology, residues, atoms, graph)
    near = graph.neighbours
    for n, atom in enumerate(atoms):
        if atom.residue in RESIDUES and atom.name in ("C", "N") and len(near[n]) < 3:
            raise InputError(
                f"{atom} of {structure.path} lacks a bond, so the peptide is missing hydrogens or "
                "is truncated; add the atoms, as with OpenMM's Modeller, or cap it with ACE and NME"
            )
    return None


def topology_of(atoms: Sequence[Atom], residues: list[list[int]], bonds: Sequence[Bond]) -> Any:
    """OpenMM wants each residue's atoms together, so its order may not be the file's."""
    app = require("openmm.app", "openmm")
    topology, added = app.Topology(), {}
    chain = topology.addChain()
    for members in residues:
        residue = topology.addResidue(atoms[members[0]].residue, chain)
        for n in members:
            element = app.Element.getBySymbol(atoms[n].element)
            added[n] = topology.addAtom(atoms[n].name, element, residue)
    for i, j in bonds:
        topology.addBond(added[i], added[j])
    return topology


def _bonds_by_name(structure: Structure, residues: list[list[int]]) -> list[Bond]:
    """The bonds that the names imply and the file lists. These hold even where atoms clash."""
    topology, order = topology_of(structure.atoms, residues, []), sum(residues, [])
    xyz, elements = structure.positions, structure.elements
    topology.createStandardBonds()
    implied = [(order[a.index], order[b.index]) for a, b in topology.bonds()]
    bridges = [(j, i) for i, j in structure.graph().bonds if elements[i] == elements[j] == "S"]
    bonds: dict[frozenset[int], Bond] = {}
    for i, j in [*implied, *bridges, *structure.bonds]:
        if np.linalg.norm(xyz[i] - xyz[j]) < usual_length(elements[i], elements[j]) + STRAINED:
            bonds.setdefault(frozenset((i, j)), (i, j))
    return list(bonds.values())


def _residues(graph: Graph) -> list[list[int]]:
    """What is left once peptide and disulfide bonds are cut, each chain from its N terminus."""
    elements, near = graph.elements, graph.neighbours
    links = [
        (carbon, nitrogen)
        for bond in graph.bonds
        for carbon, nitrogen in (bond, bond[::-1])
        if elements[nitrogen] == "N" and _is_carbonyl(carbon, elements, near)
        # The NH₂ of asparagine or glutamine stays, but one that caps the backbone is a residue.
        if sum(elements[n] != "H" for n in near[nitrogen]) > 1
        or _is_backbone(carbon, elements, near)
    ]
    cut = {frozenset(link) for link in links}
    kept = [
        (i, j)
        for i, j in graph.bonds
        if frozenset((i, j)) not in cut and not elements[i] == elements[j] == "S"
    ]
    parts = pieces(len(elements), kept)
    home = {atom: n for n, part in enumerate(parts) for atom in part}
    following = {home[carbon]: home[nitrogen] for carbon, nitrogen in links}
    order: list[int] = []
    for start in sorted(range(len(parts)), key=lambda n: n in following.values()):
        while start not in order:
            order.append(start)
            start = following.get(start, start)
    return [parts[n] for n in order]


def _system(topology: Any, residues: list[list[int]]) -> Any:
    """The topology's System, with its atoms put back in the file's order."""
    system, order = _force_field().createSystem(topology, **PLAIN), sum(residues, [])
    if order == sorted(order):
        return system
    root = checked(write_system(system), FF19SB)
    for particles in root.iter("Particles"):
        particles[:] = [particles[n] for n in np.argsort(order)]
    for term in root.iter():
        for name, value in term.items():
            if name[0] in "pab" and name[1:] in ("1", "2", "3", "4"):  # these are atoms
                term.set(name, str(order[int(value)]))
    return read_system(as_text(root), FF19SB)


def _template_names(
    topology: Any, residues: list[list[int]], atoms: Sequence[Atom], graph: Graph
) -> tuple[Atom, ...]:
    """Each atom under ff19SB's name for it."""
    renamed = list(atoms)
    templates = _force_field().getMatchingTemplates(topology)
    for number, (members, template) in enumerate(zip(residues, templates, strict=True), 1):
        names = [atom.name for atom in template.atoms]
        pattern = Graph([atom.element.symbol for atom in template.atoms], template.bonds)
        order = match(
            graph.part(members), pattern, same_names([atoms[n].name for n in members], names)
        )
        assert order is not None
        for n, place in zip(members, order, strict=True):
            renamed[n] = Atom(names[place], atoms[n].element, template.name[-3:], number)
    return standard_names(renamed)
