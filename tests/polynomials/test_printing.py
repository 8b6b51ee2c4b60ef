"""Every form and format gives the exact weights back when it is read or run."""

import json
import re
import shutil
import subprocess
import sys
from fractions import Fraction

import exact
import pytest

from gridspline_cli.errors import CallError
from gridspline_cli.polynomials.family import family
from gridspline_cli.polynomials.printing import printed
from gridspline_cli.polynomials.scheme import NEAREST, Scheme

X = Fraction(13, 16)
FORMS = ["expanded", "factored", "horner"]
POLYNOMIALS = {
    "beta_n1_q2": family("beta", Scheme(1, 2)),
    "beta_n1_q4": family("beta", Scheme(1, 4)),
    "beta_n5_q4": family("beta", Scheme(5, 4)),
    "beta_n3_q4_d3": family("beta", Scheme(3, 4), 3),
    "beta_n5_q8_d1": family("beta", Scheme(5, 8), 1),
    "beta_n19_q12": family("beta", Scheme(19, 12)),
    "alpha_n7": family("alpha", Scheme(7, 8)),
    "alpha_n5_d2": family("alpha", Scheme(5, 6), 2),
}
FAMILIES = POLYNOMIALS | {"differences_n5_q6": family("differences", Scheme(5, 6))}


def values(weights):
    return [exact.evaluate(member.coefficients, X) for member in weights.members]


def close_to(weights):
    true = [float(value) for value in values(weights)]
    return pytest.approx(true, rel=0, abs=4e-16 * max(1, *map(abs, true)))


def read(text):
    """The exact value of a printed expression at X."""
    source = re.sub(r"\d+", r"F(\g<0>)", text).replace("^", "**")
    return eval(source, {"F": Fraction, "x": X, "t": X - Fraction(1, 2)})


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", POLYNOMIALS)
def test_text_latex_and_json_are_exact(name, form):
    weights = POLYNOMIALS[name]
    text = printed(weights, form, "text").split("\n\n")[1]
    assert [read(line.split(" = ")[1]) for line in text.splitlines()] == values(weights)

    latex = re.sub(r"\\frac{(\d+)}{(\d+)}", r"\1/\2", printed(weights, form, "latex"))
    latex = re.sub(r"[{}]|\\\\", "", latex).replace(r"\,", "*")
    assert list(map(read, re.findall(r"\(x\) &= (.*)", latex))) == values(weights)

    entries = json.loads(printed(weights, form, "json"))["polynomials"]
    assert [read(entry["expression"]) for entry in entries] == values(weights)
    listed = [list(map(Fraction, entry["coefficients"])) for entry in entries]
    assert [exact.evaluate(p, X) for p in listed] == values(weights)


def test_a_derivative_is_that_of_the_weights():
    plain = family("beta", Scheme(5, 8)).members
    true = [exact.evaluate(member.coefficients, X, 1) for member in plain]
    assert values(POLYNOMIALS["beta_n5_q8_d1"]) == true


def test_factored_beta_5_4_reads_as_in_the_paper():
    lines = printed(POLYNOMIALS["beta_n5_q4"], "factored", "text").splitlines()
    assert "C2 smooth, order 3 (exact to degree 2), stencil of 4 nodes" in lines[0]
    assert lines[-4:] == [
        "beta[-1](x) = 1/2*(x - 1)^3*x*(2*x + 1)",
        "beta[0](x) = -1/2*(x - 1)*(6*x^4 - 9*x^3 + 2*x + 2)",
        "beta[1](x) = 1/2*x*(6*x^4 - 15*x^3 + 9*x^2 + x + 1)",
        "beta[2](x) = -1/2*(x - 1)*x^3*(2*x - 3)",
    ]


def test_json_layout():
    cubic = json.loads(printed(family("beta", Scheme(3, 4)), None, "json"))
    assert cubic.pop("polynomials")[0] == {"node": -1, "coefficients": ["0", "-1/2", "1", "-1/2"]}
    assert cubic == {"kind": "beta", "n": 3, "q": 4, "derivative": 0}
    hermite = json.loads(printed(family("alpha", Scheme(3, 4)), None, "json"))["polynomials"]
    assert hermite[1] == {"node": 0, "order": 1, "coefficients": ["0", "1", "-2", "1"]}


def test_differences_in_each_format():
    weights, known = family("differences", Scheme(5, 6), 1), ["1/12", "-2/3", "0", "2/3", "-1/12"]
    assert printed(weights, None, "text").endswith(f"c[-2..2,1] = {', '.join(known)}")
    assert r"_{-1} &= -\frac{2}{3}" in printed(weights, None, "latex")
    assert json.loads(printed(weights, None, "json"))["differences"] == [
        {"order": 1, "nodes": [-2, -1, 0, 1, 2], "coefficients": known}
    ]


@pytest.mark.parametrize("name", FAMILIES)
def test_python_runs(name):
    scope = {}
    exec(printed(FAMILIES[name], None, "python"), scope)
    assert scope[name](*[float(X)] * (name in POLYNOMIALS)) == close_to(FAMILIES[name])


def c_program():
    lines = ["#include <stdio.h>", *(printed(f, None, "c") for f in FAMILIES.values())]
    lines.append("int main(void) { double w[99];")
    for name, weights in FAMILIES.items():
        lines.append(f"{name}({f'{float(X)}, ' * (name in POLYNOMIALS)}w);")
        lines.append(f'for (int i = 0; i < {len(weights.members)}; i++) printf("%.17g ", w[i]);')
        lines.append('puts("");')
    return "\n".join([*lines, "}\n"])


def fortran_program():
    lines = ["program main", "double precision :: w(99)"]
    for name, weights in FAMILIES.items():
        lines.append(f"call {name}({f'{float(X)}d0, ' * (name in POLYNOMIALS)}w)")
        lines.append(f"print '(99es27.17e3)', w(1:{len(weights.members)})")
    lines += ["contains", *(printed(f, None, "fortran") for f in FAMILIES.values())]
    return "\n".join([*lines, "end program\n"])


@pytest.mark.parametrize(
    ("compiler", "standard", "file", "program"),
    [("gcc", "c99", "main.c", c_program), ("gfortran", "f2008", "main.f90", fortran_program)],
)
def test_code_compiles_without_warnings_and_runs(tmp_path, compiler, standard, file, program):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    (tmp_path / file).write_text(program())
    flags = [f"-std={standard}", "-Wall", "-Wextra", "-Werror"]
    subprocess.run([compiler, *flags, file, "-o", "main"], cwd=tmp_path, check=True)
    lines = subprocess.check_output([tmp_path / "main"], text=True).splitlines()
    for line, weights in zip(lines, FAMILIES.values(), strict=True):
        assert list(map(float, line.split())) == close_to(weights)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda: family("beta", NEAREST), "no polynomials"),
        (lambda: family("beta", Scheme(3, 4), 4), "allows 0 to 3"),
        (lambda: family("alpha", Scheme(3, 4), -1), "allows 0 to 3"),
        (lambda: family("differences", Scheme(3, 4), 3), "allows 0 to 2"),
        (lambda: printed(FAMILIES["alpha_n7"], "expanded", "c"), "always in Horner form"),
        (lambda: printed(FAMILIES["differences_n5_q6"], "horner", "text"), "leave out --form"),
    ],
)
def test_refusals(request_, message):
    with pytest.raises(CallError, match=message):
        request_()


def test_printing_needs_no_numpy():
    script = "import sys, gridspline_cli.polynomials.printing; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
