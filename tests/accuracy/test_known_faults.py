"""Cases that once ended wrong in silence. Each is right, or warns with a mend that makes it so."""

import re

import numpy as np
import pytest

import fracfp
from support import ROOT, command

# By case: the command and its settings; the right final values; whether a mend is needed.
CASES = {
    "uphill": ("run", {"mass": 0.41333}, True),
    "tail": ("run", {"mass": 1.018e-6}, False),
    "aliased": ("run", {"mean_x": 0.148262}, True),
    "ringing": ("run", {"probe_centre": 0.125}, True),
    "fitted_variance": ("run solver.drift=fitted", {"var_x": 0.03}, True),
    "thin_layer": ("steady", {"probe_a": 0.98809}, True),
    "implant": ("run", {"source": 1}, True),
    "small_roi": ("run", {"integral_a": 1, "integral_b": 1, "integral_c": 1}, True),
    "lance": ("run", {"mass": 0.6}, True),
    "square": ("run time.end=1000 solver.estimate=never", {"mean_x": 0.210688}, False),
    "wall_undershoot": ("run", {"mass": 0.49997}, False),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_it_is_right_or_its_mend_makes_it_right(name, tmp_path):
    words, right, needs_mend = CASES[name]
    verb, *settings = words.split()

    def run(*mends):
        sets = [word for setting in (*settings, *mends) for word in ("--set", setting)]
        case = ROOT / f"tests/data/accuracy/{name}.toml"
        assert command(verb, case, "--out", tmp_path, "--overwrite", "--quiet", *sets) == 0
        return fracfp.load(tmp_path)

    stored = run()
    mends = {
        m.replace(" ", "") for w in stored.summary["warnings"] for m in re.findall(r"; set (.*)", w)
    }
    assert bool(mends) == needs_mend
    stored = run(*mends) if mends else stored
    assert stored.summary["warnings"] == []
    for column, value in right.items():
        assert stored.observables[column][-1] == pytest.approx(value, rel=5e-3)
    if name in ("tail", "wall_undershoot"):
        assert stored.observables["min"].min() >= -1e-12 * stored.observables["max"][-1]
    if name == "tail":
        assert (np.diff(stored.observables["mass"]) <= 1e-15).all()
