"""SBML's constructs against closed forms, and what is refused."""

import pickle
import re

import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose

from romgen import RomgenError, load_model
from romgen._model.model import definition_of

T = np.linspace(0, 2, 9)
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def math(formula):
    if formula.startswith("<"):
        return MATH.format(formula)
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>")[1]


def listed(tag, items):
    return f"<listOf{tag}>{''.join(items)}</listOf{tag}>" if items else ""


def species(name, start='initialConcentration="1"', boundary="false", amount="false"):
    return (
        f'<species id="{name}" compartment="V" {start} constant="false" '
        f'boundaryCondition="{boundary}" hasOnlySubstanceUnits="{amount}"/>'
    )


def reaction(name, reactant, product, law, local="", reference='stoichiometry="1"'):
    def side(tag, name):
        return listed(
            tag, name and f'<speciesReference species="{name}" {reference} constant="true"/>'
        )

    law = f"<kineticLaw>{math(law)}{listed('LocalParameters', local)}</kineticLaw>" if law else ""
    sides = side("Reactants", reactant) + side("Products", product)
    return f'<reaction id="{name}" reversible="false">{sides}{law}</reaction>'


def event(trigger, target):
    assignment = f'<eventAssignment variable="{target}">{math("0")}</eventAssignment>'
    return (
        '<event id="dose" useValuesFromTriggerTime="true"><trigger initialValue="true" '
        f'persistent="true">{math(trigger)}</trigger>'
        f"{listed('EventAssignments', assignment)}</event>"
    )


def document(
    parameters=None, pools=(), reactions=(), rules=None, initial=None, functions=None, events=()
):
    """Level 3 Version 2, with one compartment V of size 2. A rule for "x'" is a rate rule."""

    def rule(name, formula):
        tag = "algebraic" if name == "0" else "rate" if name.endswith("'") else "assignment"
        variable = "" if name == "0" else f' variable="{name[:-1] if tag == "rate" else name}"'
        return f"<{tag}Rule{variable}>{math(formula)}</{tag}Rule>"

    def each(template, table):
        return [template.format(name, math(formula)) for name, formula in (table or {}).items()]

    values = [
        f'<parameter id="{name}" constant="false" ' + ("/>" if v is None else f'value="{v}"/>')
        for name, v in (parameters or {}).items()
    ]
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">\n'
        "<!-- Größe in µm -->\n<model>"
        + listed(
            "FunctionDefinitions",
            each('<functionDefinition id="{}">{}</functionDefinition>', functions),
        )
        + listed("Compartments", '<compartment id="V" size="2" constant="false"/>')
        + listed("Species", pools)
        + listed("Parameters", values)
        + listed(
            "InitialAssignments",
            each('<initialAssignment symbol="{}">{}</initialAssignment>', initial),
        )
        + listed("Rules", [rule(*item) for item in (rules or {}).items()])
        + listed("Reactions", reactions)
        + listed("Events", events)
        + "</model>\n</sbml>\n"
    )


DECAY = {
    "parameters": {"k": 3, "feed": 0.5},
    "pools": [species("S"), species("B", boundary="true")],
    "reactions": [
        reaction("make", "B", "S", "V * feed * B"),
        reaction("lose", "S", "", "V * k * S", '<localParameter id="k" value="1"/>'),
    ],
}


@pytest.fixture
def load(tmp_path):
    def load(text, *arguments, **options):
        text = document(**text) if isinstance(text, dict) else text
        (tmp_path / "m.xml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_model(tmp_path / "m.xml", *arguments, **options)

    return load


def run(model, u=None):
    return model.simulate(T, u, start=model.initial_state).y.T


@pytest.mark.parametrize(
    ("name", "value", "level", "rate"),
    [("feed", 2, 2, 1), ("B", 4, 2, 1), ("lose.k", 2, 0.25, 2), ("k", 9, 0.5, 1)],
)
def test_each_kind_of_input(load, name, value, level, rate):
    expected = level + (1 - level) * np.exp(-rate * T)
    assert_allclose(run(load(DECAY, [name]), value)[0], expected, rtol=1e-8)
    assert_allclose(run(load(DECAY, parameters={name: value}))[0], expected, rtol=1e-8)


def test_any_quantity_is_an_output(load):
    y = run(load(DECAY, outputs=["S", "lose", "V", "B", "lose.k"]))
    assert_allclose(y[1], 2 * y[0])
    assert_allclose(y[2:, -1], [2, 1, 1])


def test_remaking_keeps_earlier_choices_and_the_meaning_of_the_state(load):
    model = load(DECAY, ["feed"], ["lose"], {"lose.k": 4, "S": 7})
    assert model.parameters == {"V": 2, "k": 3, "feed": 0.5, "B": 1, "lose.k": 4}
    assert load_model(model, None, ["S"], None).input_names == ["feed"]
    everything = load_model(pickle.loads(pickle.dumps(model)), list(model.parameters), None, None)
    assert everything.initial_state == [7]
    assert_allclose(run(everything), run(model), rtol=1e-8)


def test_a_volume_as_the_input_dilutes_at_once(load):
    model = load({"pools": [species("S")], "reactions": [reaction("r", "S", "", "V * S")]}, ["V"])
    assert_allclose(run(model, 8.0)[0], np.exp(-T) / 4, rtol=1e-8)


def test_a_growing_volume_conserves_amounts(load):
    growing = {
        "parameters": {"slope": None},
        "pools": [species("S"), species("B", boundary="true")],
        "rules": {"V'": "V", "slope": "rateOf(S)"},
    }
    model = load(growing, outputs=["S", "B", "slope"])
    assert model.state_names == ["amount(S)", "V"]
    assert_allclose(run(model), np.outer([1, 1, -1], np.exp(-T)), rtol=1e-8)


def test_amounts_conversion_factors_and_named_stoichiometries(load):
    parts = {
        "parameters": {"c": 5},
        "pools": [species("S", 'initialConcentration="3" conversionFactor="c"', amount="true")],
        "reactions": [reaction("r", "", "S", "avogadro / 6.02214179e23", reference='id="n"')],
        "initial": {"n": "2 * c"},
    }
    assert_allclose(run(load(parts))[0], 6 + 50 * T)


def test_initial_assignments_follow_overrides_but_not_inputs(load):
    parts = {
        "parameters": {"a": 1, "b": None, "x": None},
        "initial": {"b": "2 * a", "x": "b + time"},
        "rules": {"x'": "a + b"},
    }
    assert_allclose(run(load(parts, parameters={"a": 2}))[0], 4 + 6 * T)
    assert_allclose(run(load(parts, parameters={"b": 5}))[0], 5 + 6 * T)
    model = load(parts, ["a"])
    assert_allclose(run(model, 10.0)[0], 2 + 12 * T)
    assert "does not follow the input" in definition_of(model).notices[0]


def test_a_model_without_states(load):
    model = load({"parameters": {"a": 2, "y": None}, "rules": {"y": "a^2"}}, ["a"], ["y"])
    assert_allclose(model.simulate(T, T).y[:, 0], T**2)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("log(2, 8) + log10(100) + ln(exponentiale)", 6),
        ("root(3, -8) + sqrt(9)", 1),
        ("factorial(a + 2)", 24),
        ("quotient(-7, a) + rem(-7, a)", -4),
        ("piecewise(1, a < 1, 2, 1 < a < 3, 3)", 2),
        ("xor(true, true, a > 1) + implies(false, false)", 2),
        ("max(1, a, 0) * min(5, 3) + ceil(0.2) + abs(-a)", 9),
        ("arccoth(a) + sec(a)", np.arctanh(0.5) + 1 / np.cos(2)),
        ("twice(twice(a)) + swap(a, 5)", 11),
    ],
)
def test_mathml(load, formula, value):
    functions = {"twice": "lambda(a, 2 * a)", "swap": "lambda(y, a, twice(a - y) / 2)"}
    parts = {"parameters": {"a": 2, "y": None}, "rules": {"y": formula}, "functions": functions}
    assert_allclose(run(load(parts, ["a"], ["y"])), value)


def test_derivatives_ignore_a_branch_not_taken_and_a_power_of_zero(load):
    parts = {
        "parameters": {"x": 0, "y": -1, "n": 2},
        "rules": {"x'": "piecewise(sqrt(y), y > 0, 3 * y) + x^n", "y'": "0"},
    }
    model = load(parts, ["n"])
    equations = model._equations
    x = model.initial_state
    u = model.nominal_input
    assert_allclose(equations.jacobian(x, u).toarray(), [[0, 3], [0, 0]])
    assert_allclose(equations.input_jacobian(x[None], u), 0)


TIMED = {"parameters": {"x": 0, "a": 1, "s": None}, "rules": {"s": "a * cos(time)", "x'": "s - x"}}


def test_a_time_dependent_quantity_can_be_the_input(load):
    with pytest.raises(RomgenError, match="time explicitly.*--input s="):
        load(TIMED)
    model = load(TIMED, ["s"])
    assert model.nominal_input == [1]
    assert_allclose(run(model, 2.0)[0], 2 - 2 * np.exp(-T), rtol=1e-8)


def test_a_stimulus_that_is_switched_off_is_no_candidate(load):
    assert load(TIMED, parameters={"a": 0}).parameters == {"V": 2}


def test_timed_events_can_be_ignored_with_a_notice(load):
    parts = DECAY | {"events": [event("time > k", "feed")]}
    with pytest.raises(RomgenError, match="events triggered by time.*--ignore-events.*feed"):
        load(parts)
    model = load_model(load(parts, ignore_events=True), ["feed"], None, None)
    assert_allclose(model.fixed_point, [0.5])
    assert "dose" in model.notices[0]


DOUBLING = {"f0": "lambda(x, sin(x))"} | {
    f"f{k}": f"lambda(x, f{k - 1}(f{k - 1}(x)))" for k in range(1, 60)
}
X = {"parameters": {"x": 1, "y": None}}


@pytest.mark.parametrize(
    ("parts", "reason"),
    [
        (DECAY | {"events": [event("time > 1 && S > 2", "k")]}, "event .* by its state"),
        (X | {"rules": {"x'": "-delay(x, 1)"}}, "delay"),
        (X | {"rules": {"x'": "time - x"}}, "equation for x depends on time"),
        (X | {"rules": {"x'": "y", "0": "x - 1"}}, "algebraic rule has no quantity.*index above 1"),
        (X | {"rules": {"x'": "y", "0": "y^2 + x"}}, "inconsistent"),
        (X | {"rules": {"x'": "y", "0": "y - time"}}, "equation for y depends on time"),
        (X | {"rules": {"x'": "rateOf(y)", "0": "y - x"}}, "rateOf is applied to y"),
        (X | {"rules": {"x": "y", "y": "x"}}, "circle"),
        (X | {"rules": {"x'": "y"}}, "y has no finite value.*--set y="),
        (X | {"rules": {"x'": "z"}}, "uses z"),
        (X | {"rules": {"x'": "f(x)"}, "functions": {"f": "lambda(x, f(x))"}}, "calls itself"),
        (X | {"rules": {"x'": "f(x, x)"}, "functions": {"f": "lambda(x, x)"}}, "takes 1"),
        (X | {"rules": {"x'": "f59(x)"}, "functions": DOUBLING}, "limit of 2,000,000"),
        (
            X | {"rules": {"x'": "<apply><abs/>" * 5000 + "<cn>1</cn>" + "</apply>" * 5000}},
            "nested",
        ),
        (X | {"rules": {"x'": "<apply><plus/>" + "<cn>1</cn>" * 20000 + "</apply>"}}, "operands"),
        (X | {"rules": {"x'": "<apply><divide/><cn>1</cn></apply>"}}, "divide|argument"),
        (DECAY | {"reactions": [reaction("r", "S", "", "")]}, "r has no kinetic law"),
        (DECAY | {"rules": {"S": "1"}}, "also changed by a reaction"),
    ],
)
def test_refusals(load, parts, reason):
    with pytest.raises(RomgenError, match=reason):
        load(parts, ignore_events=True)


@pytest.mark.parametrize("rule", ["2 * y - k * x", "exp(2 * y) - exp(w)"])
def test_an_algebraic_rule(load, rule):
    parts = {
        "parameters": {"x": 1, "y": None, "w": None, "k": 4, "first": None},
        "rules": {"x'": "-y", "w": "k * x", "0": rule},
        "initial": {"first": "y"},
    }
    text = document(**parts).replace('id="k" constant="false"', 'id="k" constant="true"')
    model = pickle.loads(pickle.dumps(load(text, ["k"], ["x", "y", "first"])))
    assert (model.state_names, model.notices, "y" in model.parameters) == (["x"], [], False)
    assert_allclose(run(model, 3.0), [np.exp(-1.5 * T), 1.5 * np.exp(-1.5 * T), 2 + 0 * T], 1e-7)
    with pytest.raises(RomgenError, match="an algebraic rule determines it"):
        load_model(model, ["y"])


def test_an_algebraic_rule_among_species_notes_its_choice(load):
    parts = DECAY | {"pools": [*DECAY["pools"], species("F")], "rules": {"0": "F + S - 3 * B"}}
    model = load(parts, outputs=["S", "F"])
    assert_allclose(run(model)[1], 2.5 - 0.5 * np.exp(-T), rtol=1e-8)
    assert "solved for F, and not for B" in model.notices[0]


def test_formulas_at_the_limits_load(load):
    deep = "<apply><abs/>" * 990 + "<ci>x</ci>" + "</apply>" * 990
    long = "<apply><plus/>" + "<ci>x</ci>" * 9990 + "</apply>"
    assert_allclose(run(load(X | {"rules": {"y": deep}}, outputs=["y"])), 1)
    assert_allclose(run(load(X | {"rules": {"y": long}}, outputs=["y"])), 9990)


def converted(level, version):
    read = libsbml.readSBMLFromString(document(**DECAY))
    assert read.setLevelAndVersion(level, version, False)
    return libsbml.writeSBMLToString(read)


def test_level_2_with_stoichiometry_math(load):
    inner = (
        f"><stoichiometryMath>{math('k')}</stoichiometryMath></speciesReference></listOfProducts>"
    )
    text = re.sub(r"/>\s*</listOfProducts>", inner, converted(2, 4)).replace(
        ' stoichiometry="1"', ""
    )
    assert_allclose(load(text).fixed_point, [1.5])


def test_missing_flags_are_taken_as_false_with_a_notice(load):
    text = re.sub(r' (fast|reversible|constant|hasOnlySubstanceUnits)="\w+"', "", converted(3, 1))
    model = load(text)
    assert_allclose(run(model), run(load(DECAY)))
    assert any("hasOnlySubstanceUnits" in notice for notice in model.notices)


def test_fast_reactions_and_required_packages_are_refused(load):
    with pytest.raises(RomgenError, match="make is a fast reaction"):
        load(converted(3, 1).replace('fast="false"', 'fast="true"'))
    package = (
        'xmlns:q="http://www.sbml.org/sbml/level3/version1/{}/version1" q:required="true" level='
    )
    for name in ("qual", "unheard"):
        with pytest.raises(RomgenError, match=f"package {name}"):
            load(converted(3, 1).replace("level=", package.format(name), 1))


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"inputs": ["fed"]}, "Did you mean feed"),
        ({"inputs": ["S"]}, "S is a state"),
        ({"inputs": ["lose"]}, "computed from the states"),
        ({"outputs": []}, "empty"),
        ({"parameters": {"k": np.nan}}, "NaN"),
        ({"parameters": {"V": 0}}, "size 0"),
    ],
)
def test_bad_choices(load, arguments, reason):
    with pytest.raises(RomgenError, match=reason):
        load(DECAY, **arguments)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_as_they_are_saved(load, encoding, newline):
    text = ("\n" + document(**DECAY)).replace("\n", newline)
    assert_allclose(run(load(text.encode(encoding))), run(load(DECAY)), rtol=0)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("<!DOCTYPE html>\n<html><body><br>Not found", "HTML page"),
        ("<model/>", "not SBML"),
        ("", "not well-formed"),
        (document(**DECAY)[:600], "line 4: this is not well-formed"),
        (document(**DECAY).replace('value="3"', 'value="3,5"'), "invalid SBML"),
        ('<!DOCTYPE sbml [<!ENTITY a SYSTEM "other.txt">]><sbml>&a;</sbml>', "never loaded"),
        ('<!DOCTYPE sbml [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><sbml>&b;</sbml>', "never loaded"),
        (document(**DECAY).replace('level="3"', 'level="2"'), "namespace does not match"),
        (document(**DECAY).replace('level="3"', 'level="1"'), "Use Level 2 or 3"),
        (b"PK\x03\x04", "archive"),
    ],
    ids=range(10),
)
def test_files_that_are_not_sbml(load, text, reason):
    with pytest.raises(RomgenError, match=reason):
        load(text)
