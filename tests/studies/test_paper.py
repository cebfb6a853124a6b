import pytest

from fracfp.studies import paper

QUICK = [e for e in paper.entries() if e.steps <= 32 or (e.steps == 128 and e.grading == 3.3)]


@pytest.mark.parametrize("history", ["compressed", "full"])
@pytest.mark.long
def test_errors_match_the_independent_recomputation(history):
    assert len(paper.entries()) == 95
    for entry in QUICK:
        assert paper.table_error(entry, history) == pytest.approx(entry.recomputed, rel=0.005), (
            entry
        )
