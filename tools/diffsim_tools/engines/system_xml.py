"""A serialised OpenMM System, checked as data before OpenMM sees it.

OpenMM builds whatever class an element's `type` names, at any depth, and a PythonForce is a pickle
that runs as it is read. So every `type` must be on a list of classes that hold only numbers and
formulas.
"""

import re
from typing import Any
from xml.etree import ElementTree

from diffsim_tools.errors import InputError, brief, require

ALLOWED = frozenset(
    """HarmonicBondForce HarmonicAngleForce PeriodicTorsionForce RBTorsionForce CMAPTorsionForce
    NonbondedForce GBSAOBCForce LCPOForce RMSDForce RGForce OrientationRestraintForce GayBerneForce
    CustomBondForce CustomAngleForce CustomTorsionForce CustomNonbondedForce CustomGBForce
    CustomCompoundBondForce CustomCentroidBondForce CustomExternalForce CustomHbondForce
    CustomManyParticleForce CustomCVForce
    AmoebaMultipoleForce AmoebaVdwForce AmoebaTorsionTorsionForce AmoebaGeneralizedKirkwoodForce
    AmoebaWcaDispersionForce HippoNonbondedForce
    Continuous1DFunction Continuous2DFunction Continuous3DFunction
    Discrete1DFunction Discrete2DFunction Discrete3DFunction
    CMMotionRemover AndersenThermostat""".split()
)
NO_ENERGY = "CMMotionRemover", "AndersenThermostat"  # they belong to OpenMM's own dynamics
DEEPEST = 30


def checked(text: str, source: object) -> ElementTree.Element:
    """The System's tree, with nothing in it but allowed elements and their attributes."""
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise InputError(f"{source} has a DOCTYPE, which no System has; serialise it with OpenMM")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(
            f"{source} is truncated, or is not XML ({brief(error)}); serialise the System again"
        ) from error
    if root.tag != "System" or root.get("type") != "System":
        raise InputError(
            f"{source} holds an XML <{root.tag[:40]}>, not a System; create the System in OpenMM, "
            "and save it with XmlSerializer.serialize"
        )
    level = [root]
    for _ in range(DEEPEST):
        for element in level:
            _check(element, source, is_root=element is root)
        level = [child for element in level for child in element]
    if level:
        raise InputError(f"{source} is nested more deeply than any System; serialise it again")
    return root


def _check(element: ElementTree.Element, source: object, is_root: bool) -> None:
    if not all(
        re.fullmatch(r"[A-Za-z][\w-]*", n, re.ASCII) for n in (element.tag, *element.attrib)
    ):
        raise InputError(f"{source} has XML names that OpenMM never writes; serialise it again")
    kind = element.get("type", "0")  # some forces number the types of their particles
    if not (is_root or kind in ALLOWED or re.fullmatch(r"-?[0-9]+", kind)):
        raise InputError(
            f"{source} holds a {kind[:60]}, which is program code or else is not implemented; "
            "create the System without it"
        )
    element.text = element.tail = None
    for name, value in element.items():  # a formula may run over several lines
        element.set(name, re.sub(r"\s", " ", value))


def as_text(root: ElementTree.Element) -> str:
    return ElementTree.tostring(root, encoding="unicode")


def read_system(text: str, source: object) -> Any:
    """The only place where a System is deserialised.

    OpenMM is given the checked tree written out afresh, never the text itself, so that nothing can
    hide where its parser and Python's differ, as in a comment.
    """
    safe, openmm = as_text(checked(text, source)), require("openmm", "openmm")
    try:
        return openmm.XmlSerializer.deserialize(safe)
    except Exception as error:  # OpenMM raises its own exception, or ValueError
        raise InputError(
            f"OpenMM cannot read {source} ({brief(error)}); serialise the System again"
        ) from error


def write_system(system: Any) -> str:
    """The System without what has no energy. OpenMM spends 25 µs a call on each idle CMAP table."""
    root = ElementTree.fromstring(require("openmm", "openmm").XmlSerializer.serialize(system))
    for forces in root.findall("Forces"):
        forces[:] = [force for force in forces if force.get("type") not in NO_ENERGY]
    for force in root.findall("Forces/Force[@type='CMAPTorsionForce']"):
        (maps,), torsions = force.findall("Maps"), force.findall("Torsions/Torsion")
        used = sorted({int(torsion.attrib["map"]) for torsion in torsions})
        if not all(0 <= index < len(maps) for index in used):
            raise InputError("the system uses a CMAP table that it lacks; build it again")
        maps[:] = [maps[index] for index in used]
        for torsion in torsions:
            torsion.set("map", str(used.index(int(torsion.attrib["map"]))))
    return as_text(root)
