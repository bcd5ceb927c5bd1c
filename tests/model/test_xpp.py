"""XPPAUT's syntax. The expected values of formulas are those that xppaut 6.11b prints."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from romgen import Model, RomgenError, load_model
from romgen._model.model import definition_of
from romgen._model.to_equations import Choices
from romgen._model.xpp.reader import parse_xpp


def load(text, inputs=None, outputs=None, parameters=None, ignore_events=False):
    choices = Choices(parse_xpp(text, "m"), ignore_events)
    return Model(choices.definition(inputs, outputs, parameters or {}))


def rates(model):
    return model._equations.rhs_at(model.initial_state, model.nominal_input)


VALUES = {
    "-2^2": -4, "2^3^2": 64, "2**3**2": 64, "log(10)": np.log(10), "heav(0)": 1, "sign(0)": 0,
    "mod(-1,3)": 2, "mod(5,-3)": 2, "mod(-5,-3)": -5, "1+2<2": 1, "2*3>5": 0, "(2*3)>5": 1,
    "-2<1": 0, "2^2<3": 0, "1|0&0": 1, "1|1+1": 2, "2*3&1": 1, "-1&1": 1, "not(0)*3": 3,
    "not(0)<5": 0, "if(1>0)then(2)else(3)^2": 4, "2*if(0)then(2)else(-3)+1": -5, "flr(-1.5)": -2,
    "1.e-2": 0.01, "sum(1,3)of(i')^2": 36, "sum(3,1)of(i')": 0, "sum(1.7,3.7)of(i')": 6,
    "shift(a,1)": 7, "shift(x,1)": 5, "shift(x,2)": 11, "b*2^a^2": 112, "0/0": 0,
    "atan2(1,-1)/pi": 0.75, "max(-1,-2)+min(a,b)": 1, "erfc(1)": 0.15729921,
}  # fmt: skip


@pytest.mark.parametrize(("formula", "value"), VALUES.items())
def test_formulas(formula, value):
    assert_allclose(rates(load(f"par a=2,b=7\nx'={formula}\nf=11\ny'=0\ninit y=5"))[0], value)


EVERYTHING = """\
# Größe, in µm
" {a=3} an action
% a remark
PARAMS Lambda = 2, in=3 is =.5e1 unset,
num K=4 # spare=6
p A=1/4  % the gain
!Twice=2*LAMBDA
dX/dT = -lambda*x + \\
   F(y, IN) # the first
y' = later + unset + a
later = IS*k + twice + spare
f(t,x)=t*x**2
aux P.E.=x+y
aux later=later
aux y=1000*y
aux clock=t
Y(0)=2
i x=-1
bdry x-x'
set fast {lambda=9}
only x
@ total=20, meth=cvode
d
z'=this is ignored
"""


def test_a_file_with_everything():
    model = load(EVERYTHING, ["LAMBDA"], ["p.e.", "Twice", "aux.y"], {"k": 1, "X": 3})
    assert (model.state_names, model.input_names) == (["x", "y"], ["LAMBDA"])
    assert_allclose(rates(model), [-6 + 18, 5 + 4 + 6 + 1])
    assert_allclose(model.simulate([0], 10.0, model.initial_state).y, [[5, 20, 2000]])
    assert definition_of(model).notices == ("a=1/4 is read as 1, as XPPAUT reads it.",)
    with pytest.raises(RomgenError, match="output clock depends on time"):
        load(EVERYTHING, outputs=["clock"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_as_they_are_saved(tmp_path, encoding, newline):
    (tmp_path / "M.ODE").write_bytes(EVERYTHING.replace("\n", newline).encode(encoding))
    assert_allclose(rates(load_model(tmp_path / "M.ODE")), [20, 31])


def test_arrays_and_blocks():
    model = load(
        "par n=3\nu0=7\nu[1..3]'=u[j-1]-[j]\nu[1..3](0)=[j]^2\n"
        "%[1..2]\nv[j]'=sum(0,n-1)of(shift(u1,i'))\nw[j]'=u[j+1]\ninit w[j]=[j*2]\n%\n"
    )
    assert model.state_names == ["u1", "u2", "u3", "v1", "w1", "v2", "w2"]
    assert_allclose(model.initial_state, [1, 4, 9, 0, 2, 0, 4])
    assert_allclose(rates(model), [6, -1, 1, 14, 4, 14, 9])
    assert model.parameters == {}
    with pytest.raises(RomgenError, match="n sets the length of a sum"):
        load_model(model, None, None, {"n": 2})


def test_shift_counts_parameters_as_they_are_declared():
    model = load("par w0=1\n!w1=2*w0\npar w2=7\nx'=shift(w0,1)\ny'=shift(w1,1)")
    assert_allclose(rates(model), [2, 7])


def test_arrays_that_couple_every_state_are_refused_before_they_fill_the_memory():
    with pytest.raises(RomgenError, match="entries in the Jacobian"):
        load("s=sum(0,3299)of(shift(x1,i'))\nx[1..3300]'=s-x[j]")


def test_a_protocol_gives_way_to_an_input():
    text = "stim=heav(t-5)\nx'=stim-x\nglobal 1 {t-3} {x=1;y=2}"
    with pytest.raises(RomgenError, match="--ignore-events"):
        load(text)
    with pytest.raises(RomgenError, match="--input stim="):
        load(text, ignore_events=True)
    model = load(text, ["Stim"], parameters={"STIM": 3}, ignore_events=True)
    assert_allclose(model.fixed_point, [3])


DOUBLING = "f0(x)=sin(x)\n" + "".join(f"f{k + 1}(x)=f{k}(f{k}(x))\n" for k in range(40))
REFUSED = {
    "y'=2^-1": "line 2: .*brackets round a signed",
    "y'=2*-3": "brackets round a signed",
    "y'=(1+2": "expected '\\)'",
    "y'=q": "line 2: Unknown name 'q'",
    "y'=__import__(1)": "Unknown function",
    "y'=sin(1,2)": "takes 1",
    "y'=sin(t)": "time explicitly",
    "y'=delay(x,1)": "delay",
    "y'=ran(1)": "noise",
    "wiener w": "noise",
    "markov z 2": "markov",
    "table f f.tab": "table",
    "special k=conv(even,10,2,w,x)": "special",
    "export {x} {y}": "dll",
    "0= x+y": "algebraic",
    "solve y=1": "algebraic",
    "y(t)=int{exp(-t)#x}": "Volterra",
    "y(t+1)=y/2": "discrete map",
    "@ total=3, METH=disc": "discrete map",
    "global 1 x-1 {x=0}": "event .* by its state",
    "#include other.ode": "#include",
    "par X=1": "declared twice",
    "init q=1": "Unknown variable",
    "a=b\nb=a": "circle",
    "y[1..3]'=[j/2]": "cannot read the index",
    "%[1..3]\ny[j]'=0": "never ends",
    "y'=sum(0,x)of(1)": "ends of a sum",
    "y[1..999999999]'=0": "limit of 100,000 statements",
    "y'=sum(0,1e4)of(sum(0,1e4)of(x))": "limit of 2,000,000",
    "y[1..9999]'=sum(0,9998)of(shift(y1,i'))": "limit of 2,000,000",
    "y'=f(x)\nf(x)=f(x)": "calls itself",
    DOUBLING + "y'=f40(x)": "limit of 2,000,000",
    "y'=" + "(" * 5000 + "x" + ")" * 5000: "limit of 100",
}


@pytest.mark.parametrize(("text", "reason"), REFUSED.items(), ids=[text[:20] for text in REFUSED])
def test_refusals(text, reason):
    with pytest.raises(RomgenError, match=reason):
        load(f"x'=-x\n{text}", ignore_events=True)


def test_formulas_at_the_limits_load():
    assert rates(load("x'=" + "abs(" * 100 + "2" + ")" * 100)) == [2]
    assert rates(load("init x=1\nx'=" + "+".join("x" * 5000))) == [5000]


GRAMMAR = r"""
x y a f t pi i' j 0 1 2.5 1e999 + - * / ^ < == & | ( ) ( ) , = ' [ ] .. [1..2] [j] { } ! # % @ \
if then else sum of shift not sin mod par init aux global done x'= y'= f(a)= x(0)= dy/dt=
"""
WORDS = [*GRAMMAR.split(), " ", "\n", "\n"]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(WORDS), max_size=14).map("".join) | st.text(max_size=30))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(RomgenError):
        assert load(f"z'=-z\npar a=1\n{text}").state_names[0] == "z"


def operations(operands):
    """Pairs of a formula, with no more brackets than XPPAUT's precedence needs, and its value."""
    levels = {"+": 1, "-": 1, "*": 2, "<": 3, ">=": 3}
    meanings = {
        "+": np.add,
        "-": np.subtract,
        "*": np.multiply,
        "<": np.less,
        ">=": np.greater_equal,
    }

    def join(left, sign, right):
        first = left[0] if left[2] >= levels[sign] else f"({left[0]})"
        second = right[0] if right[2] > levels[sign] else f"({right[0]})"
        return first + sign + second, float(meanings[sign](left[1], right[1])), levels[sign]

    return st.builds(join, operands, st.sampled_from(list(levels)), operands)


@given(
    st.recursive(st.sampled_from([("X", 3.0, 4), ("2", 2.0, 4), ("(-.5)", -0.5, 4)]), operations)
)
def test_random_formulas_keep_their_value(formula):
    assert_allclose(rates(load(f"init x=3\nx'={formula[0]}")), [formula[1]])
