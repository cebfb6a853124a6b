"""Run the cases, the commands and the Python that the manual shows, page by page and in order."""

import re
import shlex
import shutil
from copy import deepcopy
from pathlib import Path
from textwrap import dedent

import nbformat
import pytest
from nbclient import NotebookClient

import fracfp
import synthetic_film
from fracfp.case.schema import DATA_KEYS, KEYS, MEASUREMENTS
from fracfp.formulas.functions import FUNCTIONS
from support import ROOT, command, launch

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(toml|sh|python)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.parent != ROOT))
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("meshes", "demos"):
        Path(folder).symlink_to(ROOT / folder)
    for language, title, text in BLOCK.findall(page.read_text()):
        if language == "toml":
            Path(title).write_text(text)
            assert command("check", title) == 0
        elif language == "python":
            exec(compile(text, page.name, "exec"), {})
        else:
            for words in map(shlex.split, text.splitlines()):
                if words[0] == "mpirun":
                    assert launch(*words[4:], ranks=int(words[2])).returncode == 0, words
                else:
                    assert command(*words[1:]) == 0, words


@pytest.mark.long
def test_the_notebook_finds_alpha_in_a_real_kernel(tmp_path):
    """The kernel's environment is not activated, and all cells but the fits are run twice."""
    notebook = nbformat.read(ROOT / "demos/film.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    check = f"""
        found = fitted.parameters["alpha"]
        assert abs(found["value"] - {synthetic_film.ALPHA}) < 3 * found["robust_error"] < 0.05
        assert not fitted.warnings and fitted.aic < ordinary.aic - 10
    """
    again = [deepcopy(cell) for cell in cells if "fracfp.fit(" not in cell.source]
    notebook.cells = [*cells, *again, nbformat.v4.new_code_cell(dedent(check))]
    for name in ("cell.png", "bleach.tif"):
        shutil.copy(ROOT / "demos" / name, tmp_path)
    bare = {"PATH": "/usr/bin:/bin", "HOME": str(Path.home()), "OMP_NUM_THREADS": "1"}
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path, env=bare)
    outputs = [output for cell in notebook.cells for output in cell.outputs]
    kinds = [kind for output in outputs for kind in output.get("data", ())]
    assert kinds.count("image/png") >= 3 and "text/html" in kinds
    assert max(len(output.get("data", {}).get("text/plain", "")) for output in outputs) < 1000


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert not anchor or anchor in anchors, f"{page.name}: {path}#{anchor}"


def test_every_key_function_and_public_name_is_documented():
    keys = [
        key for section in (*KEYS.values(), DATA_KEYS, *MEASUREMENTS.values()) for key in section
    ]
    for page, names in (("case-file.md", [*keys, *FUNCTIONS]), ("api.md", fracfp.__all__)):
        quoted = " ".join(re.findall(r"`([^`\n]+)`", (ROOT / "docs" / page).read_text()))
        assert set(names) <= set(re.findall(r"\w+", quoted))
