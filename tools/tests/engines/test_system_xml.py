"""No serialised System may run code, be it in an input file or in a run folder."""

import os
import re

import pytest
from structure_files import ATOMS, BETA, pdb, write

from diffsim_tools import InputError, load_molecule
from diffsim_tools.engines.system_xml import read_system
from diffsim_tools.molecules.molecule import Molecule

openmm = pytest.importorskip("openmm")


class Marker:
    """Makes a folder when it is unpickled."""

    def __init__(self, path):
        self.path = str(path)

    def __call__(self, state):
        raise NotImplementedError

    def __reduce__(self):
        return os.mkdir, (self.path,)


def system_with(force, depth=0):
    for _ in range(depth):
        inner, force = force, openmm.CustomCVForce("a")
        force.addCollectiveVariable("a", inner)
    system = openmm.System()
    system.addParticle(1)
    system.addForce(force)
    return openmm.XmlSerializer.serialize(system)


@pytest.mark.parametrize("depth", [0, 1, 3])
def test_a_python_force_never_runs(depth, alanine, tmp_path):
    marker = tmp_path / "ran"
    text = system_with(openmm.PythonForce(Marker(marker)), depth)
    structure = write(tmp_path / "a.pdb", pdb(ATOMS, BETA))
    for spelling in '"PythonForce"', "'PythonForce'", '"Python&#70;orce"':
        disguised = text.replace('"PythonForce"', spelling)
        with pytest.raises(InputError, match="PythonForce, which is program code"):
            load_molecule(structure, write(tmp_path / "system.xml", disguised))
    with pytest.raises(InputError, match="PythonForce"):
        Molecule.from_json({**alanine.to_json(), "engine": {"kind": "openmm", "system": text}})
    assert not marker.exists()
    openmm.XmlSerializer.deserialize(text)
    assert marker.exists()  # so the file would have run


@pytest.mark.parametrize("form", ["<!-- > {} -->", "<![CDATA[ > {} ]]>", "<?note > {} ?>"])
def test_openmm_never_sees_what_python_takes_for_text(form, tmp_path):
    marker = tmp_path / "ran"
    force = re.search(
        r"<Forces>(.*)</Forces>", system_with(openmm.PythonForce(Marker(marker))), re.DOTALL
    )[1]
    text = system_with(openmm.HarmonicBondForce())
    system = read_system(text.replace("<Forces>", "<Forces>" + form.format(force)), "a file")
    assert system.getNumForces() == 1 and not marker.exists()


@pytest.mark.parametrize(
    "text, cause",
    [
        ("<ForceField><Script>print(1)</Script></ForceField>", "<ForceField>, not a System"),
        ('<System type="PythonForce"/>', "not a System"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><System type="System"/>', "DOCTYPE"),
        ('<System type="System"><Particles><P type="NewForce"/></Particles></System>', "NewForce"),
        ('<System type="System"><A xmlns:x="y" x:type="PythonForce"/></System>', "XML names"),
        ('<System type="System">' + "<A>" * 5000 + "</A>" * 5000 + "</System>", "nested"),
    ],
    ids=lambda item: item[:20],
)
def test_other_xml_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read_system(text, "a file")


def test_a_formula_of_several_lines_survives():
    system = read_system(system_with(openmm.CustomBondForce("a*r;\n\ta=2")), "a file")
    assert system.getForce(0).getEnergyFunction().split() == ["a*r;", "a=2"]


def test_a_folder_cannot_name_an_engine_to_import(alanine):
    with pytest.raises(InputError, match="not known"):
        Molecule.from_json({**alanine.to_json(), "engine": {"kind": "os.mkdir"}})
