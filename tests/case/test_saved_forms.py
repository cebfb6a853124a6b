"""A case as people save it gives the result of the clean one."""

from pathlib import Path

import pytest
import tomli_w

from support import BASE_CASE, assert_same_results, command, run_case


def edited(*pairs):
    text = BASE_CASE
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text.encode()


FORMS = {
    "bom": BASE_CASE.encode("utf-8-sig"),
    "crlf": edited("\n", "\r\n"),
    "utf-16": BASE_CASE.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": BASE_CASE.encode("utf-16-be"),
    "latin-1": ("# µm² in the café\n" + BASE_CASE).encode("latin-1"),
    "minus": edited("-0.5", "−0.5", '"-y"', '"−y"', " - k", "\u00a0−\u00a0k"),
    "curly quotes": edited('"rectangle"', "“rectangle”", "= 0.6", "= .6"),
    "whole numbers": edited("kappa = 1.0", "kappa = 1", "steps = 40", "steps = 40.0"),
    "quoted numbers": edited("0.6", '"0.6"', "steps = 40", 'steps = "40"', "[12, 8]", '["12", 8]'),
    "letter case": edited(
        "[mesh]", "[Mesh]", "alpha", "ALPHA", "rectangle", "Rectangle", "xmax", "XMax"
    ),
    "underscore": edited("zero-flux", "Zero_Flux", "default", "Default", "reactive", "Reactive"),
}


@pytest.mark.long
def test_every_form_gives_the_same_result(case):
    clean = run_case(case, out="clean")
    for content in FORMS.values():
        case.write_bytes(content)
        assert_same_results(clean, run_case(case), 0)


def test_the_saved_case_holds_the_overrides_and_runs_again(case):
    first = run_case(case, "time.tolerance=1e-3", "parameters.k=3", "output.probes.edge=[1, 1]")
    assert "steps" not in Path("out/case.toml").read_text()
    assert {"probe_centre", "probe_edge"} < set(first.observables)
    assert_same_results(first, run_case("out/case.toml", out="again"), 0)


@pytest.mark.parametrize("name", ["a,b", 'say "x"', "$\\frac{$", "_hidden", "µ=1\n2"])
def test_names_stay_text(case, name):
    case.write_text(
        BASE_CASE + tomli_w.dumps({"integrals": {name: "u"}}).replace("[", "[output.", 1)
    )
    stored = run_case(case)
    assert stored.observables[f"integral_{name}"] == pytest.approx(stored.observables["mass"])


def test_the_saved_case_keeps_the_order_of_its_walls_and_resumes(case):
    """The order decides the columns, and which of two Dirichlet values holds at a corner."""
    walls = 'ymin = { value = 2 }\nxmin = "absorbing"\ndefault = "zero-flux"'
    case.write_text(case.read_text().replace('default = "zero-flux"', walls))
    first = run_case(case, out="first")
    assert_same_results(first, run_case("first/case.toml", out="second"), 1e-14)
    assert command("run", "first/case.toml", "--out", "first", "--resume") == 0
