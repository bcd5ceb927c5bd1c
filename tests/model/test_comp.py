"""Hierarchical SBML against closed forms, and the files that it may not reach."""

import os

import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose

from romgen import RomgenError, load_model
from romgen._model.sbml import comp

T = np.linspace(0, 2, 9)
TANK = """
<listOfParameters>
  <parameter id="x" value="1" constant="false"/><parameter id="k" value="1" constant="true"/>
</listOfParameters>
<listOfRules><rateRule variable="x"><math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply><minus/><apply><times/><ci>k</ci><ci>x</ci></apply></apply>
</math></rateRule></listOfRules>
"""
PORT = '<comp:listOfPorts><comp:port comp:id="rate" comp:idRef="k"/></comp:listOfPorts>'


def sbml(model, definitions=None, external=None, version=1):
    """`external` has the attributes of each external model definition, by its id."""
    inside = "".join(
        f'<comp:modelDefinition id="{name}">{body}</comp:modelDefinition>'
        for name, body in (definitions or {}).items()
    )
    outside = "".join(
        f'<comp:externalModelDefinition comp:id="{name}" {attributes}/>'
        for name, attributes in (external or {}).items()
    )
    lists = {"ModelDefinitions": inside, "ExternalModelDefinitions": outside}
    return (
        f'<sbml xmlns="http://www.sbml.org/sbml/level3/version{version}/core" level="3" '
        f'version="{version}" comp:required="true" '
        'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1">'
        f'<model id="top">{model}</model>'
        + "".join(f"<comp:listOf{k}>{v}</comp:listOf{k}>" for k, v in lists.items() if v)
        + "</sbml>"
    )


def parts(attributes="", **references):
    submodels = "".join(
        f'<comp:submodel comp:id="{name}" comp:modelRef="{reference}" {attributes}/>'
        for name, reference in references.items()
    )
    return f"<comp:listOfSubmodels>{submodels}</comp:listOfSubmodels>"


def replacing(reference):
    return (
        '<listOfParameters><parameter id="fast" value="3" constant="true">'
        f'<comp:listOfReplacedElements><comp:replacedElement comp:submodelRef="a" {reference}/>'
        "</comp:listOfReplacedElements></parameter></listOfParameters>"
    )


def using(source, model=""):
    reference = f'comp:source="{source}"' + (f' comp:modelRef="{model}"' if model else "")
    return sbml(parts(a="other"), external={"other": reference})


@pytest.fixture
def load(tmp_path):
    """Writes the files into a folder, beside which lies a valid model that must not be read."""
    (tmp_path / "outside.xml").write_text(sbml(TANK))

    def load(main, others=None, **options):
        for name, text in {"main.xml": main, **(others or {})}.items():
            (tmp_path / "model" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "model" / name).write_text(text)
        return load_model(tmp_path / "model" / "main.xml", **options)

    return load


def run(model, u=None):
    return model.simulate(T, u, start=model.initial_state).y.T


@pytest.mark.parametrize("version", [1, 2])
def test_submodels_are_connected_through_ports(load, version):
    top = replacing('comp:portRef="rate"') + parts(a="tank", b="tank")
    model = load(sbml(top, {"tank": TANK + PORT}, version=version), inputs=["fast"])
    assert model.state_names == ["a__x", "b__x"]
    assert_allclose(run(model, 2.0), np.exp([-2 * T, -T]), rtol=1e-8)


def test_a_submodel_may_have_its_own_time(load):
    factor = '<listOfParameters><parameter id="c" value="4" constant="true"/></listOfParameters>'
    model = load(sbml(factor + parts('comp:timeConversionFactor="c"', a="tank"), {"tank": TANK}))
    assert_allclose(run(model), [np.exp(-T / 4)], rtol=1e-8)


def test_species_are_shared_and_a_reaction_is_deleted(load):
    """Both files use the same metaid, which is no clash."""

    def cell(extra="", reactions=""):
        return (
            '<listOfCompartments><compartment id="V" metaid="m" size="2" constant="true"/>'
            '</listOfCompartments><listOfSpecies><species id="S" compartment="V" initialAmount="2" '
            'hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false">'
            f"{extra}</species></listOfSpecies>{reactions}"
        )

    decay = (
        '<listOfReactions><reaction id="r" reversible="false" fast="false"><listOfReactants>'
        '<speciesReference species="S" stoichiometry="1" constant="true"/></listOfReactants>'
        '<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>S</ci></math>'
        "</kineticLaw></reaction></listOfReactions>"
    )
    shared = "".join(
        f'<comp:replacedElement comp:submodelRef="{k}" comp:idRef="S"/>' for k in "abc"
    )
    deletion = '<comp:listOfDeletions><comp:deletion comp:idRef="r"/></comp:listOfDeletions>'
    submodels = parts(a="cell", b="cell", c="cell").replace("/>", f">{deletion}</comp:submodel>", 1)
    top = cell(f"<comp:listOfReplacedElements>{shared}</comp:listOfReplacedElements>") + submodels
    main = sbml(top, external={"cell": 'comp:source="cell.xml"'})
    assert_allclose(run(load(main, {"cell.xml": sbml(cell(reactions=decay))})), [np.exp(-T)], 1e-8)


def core(level, version):
    document = libsbml.readSBMLFromString(sbml(TANK))
    document.disablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp")
    assert document.setLevelAndVersion(level, version, False)
    return libsbml.writeSBMLToString(document)


@pytest.mark.parametrize("version", [(2, 4), (3, 1), (3, 2)])
def test_files_in_the_folder_are_followed_each_from_its_own_place(load, version):
    middle = sbml(
        "",
        {"pair": parts(b="tank", c="own"), "own": TANK.replace('"k" value="1"', '"k" value="5"')},
        {"tank": 'comp:source="../my%20tank.xml"', "unused": 'comp:source="../../outside.xml"'},
    )
    others = {"parts/middle.xml": middle, "my tank.xml": core(*version)}
    model = load(using("parts/middle.xml", "pair"), others)
    assert model.state_names == ["a__b__x", "a__c__x"]
    assert_allclose(run(model), np.exp([-T, -5 * T]), rtol=1e-6)


@pytest.mark.parametrize(
    "source",
    [
        "../outside.xml",
        "parts/../../outside.xml",
        "..%2Foutside.xml",
        "..\\outside.xml",
        "file:../outside.xml",
        "{root}/outside.xml",
        "file://{root}/outside.xml",
        "made-up-scheme://nowhere.invalid/model.xml",
        "urn:example:model",
    ],
)
def test_nothing_outside_the_folder_is_followed(load, tmp_path, source):
    reference = using(source.format(root=tmp_path.as_posix()))
    with pytest.raises(RomgenError, match="never followed"):
        load(reference)
    with pytest.raises(RomgenError, match="never followed"):
        load(using("next.xml"), {"next.xml": reference})


@pytest.mark.skipif(os.name == "nt", reason="links need privileges there, and it has no pipes")
def test_links_that_lead_outside_and_pipes_are_refused(load, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/link.xml").symlink_to(tmp_path / "outside.xml")
    (tmp_path / "model/up").symlink_to(tmp_path)
    os.mkfifo(tmp_path / "model/pipe.xml")
    for source in ("link.xml", "up/outside.xml"):
        with pytest.raises(RomgenError, match="never followed"):
            load(using(source))
    with pytest.raises(RomgenError, match="no such file"):
        load(using("pipe.xml"))


# The port leads to a submodel, which a parameter then replaces.
MISMATCHED = {"t": TANK + parts(s="v") + PORT.replace('"k"', '"s"'), "v": TANK}


def chain(length, **names):
    levels = {f"m{k}": parts(**dict.fromkeys(names, f"m{k + 1}")) for k in range(length)}
    return sbml(parts(a="m0"), levels | {f"m{length}": TANK})


@pytest.mark.parametrize(
    ("main", "others", "reason"),
    [
        (sbml(parts(a="top")), {}, "contains itself"),
        (sbml(parts(a="p"), {"p": parts(a="q"), "q": parts(a="p")}), {}, "contains itself"),
        (using("b.xml"), {"b.xml": using("main.xml")}, "contains itself"),
        (using("main.xml", "other"), {}, "in a circle"),
        (chain(18, a=1, b=1, c=1), {}, "20,000 elements"),
        (chain(2000, a=1), {}, "20 levels"),
        (using("absent.xml"), {}, "no such file"),
        (using("b.xml", "absent"), {"b.xml": sbml(TANK)}, "no model 'absent'"),
        (using("b.xml"), {"b.xml": '<!DOCTYPE s [<!ENTITY e "1">]>' + sbml(TANK)}, "entities"),
        (sbml(replacing('comp:idRef="absent"') + parts(a="t"), {"t": TANK}), {}, "absent"),
        (sbml(replacing('comp:portRef="absent"') + parts(a="t"), {"t": TANK}), {}, "absent"),
        (sbml(replacing('comp:idRef="k"') + parts(b="t"), {"t": TANK}), {}, "flattened"),
        (sbml(replacing("") + parts(a="t"), {"t": TANK}), {}, "flattened|invalid"),
        (sbml(replacing('comp:portRef="rate"') + parts(a="t"), MISMATCHED), {}, "flattened"),
    ],
    ids=range(14),
)
def test_refusals(load, main, others, reason):
    with pytest.raises(RomgenError, match=reason):
        load(main, others)


@pytest.mark.parametrize(
    ("program", "seconds", "reason"),
    [("import os; os._exit(139)", 60, "libsbml fails"), ("while True: pass", 0.05, "takes more")],
)
def test_a_flattening_that_dies_or_never_ends_is_refused(
    load, tmp_path, monkeypatch, program, seconds, reason
):
    (tmp_path / "program.py").write_text(program)
    monkeypatch.setattr(comp.flattening, "__file__", str(tmp_path / "program.py"))
    monkeypatch.setattr(comp, "MAX_SECONDS", seconds)
    with pytest.raises(RomgenError, match=reason):
        load(sbml(parts(a="tank"), {"tank": TANK}))
