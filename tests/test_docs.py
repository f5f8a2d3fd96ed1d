"""The code in the README, the manual, the examples and the notebooks runs."""

import os
import re
import subprocess
import sys
from functools import reduce
from pathlib import Path

import pytest

import bayeswass as bw

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = ["calibration", "decisions", "README", "start"]
SIEVE = ROOT.parent / "shared" / "data" / "sieve" / "runs.csv"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    assert "warning" not in result.stderr.lower()
    return result.stdout


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:PyTensor could not link", "ignore:Estimated shape parameter")
@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")  # ArviZ 0 does.
@pytest.mark.filterwarnings("ignore:.*DataTree.ds is deprecated")  # ArviZ 1 uses it.
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in SLOW))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_blocks(page, uncompiled):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "manual"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings]


def test_the_api_page_lists_the_public_names():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = ["design", "io", "plots", "simulators"]
    inner = [f"{m}.{n}" for m in modules for n in getattr(bw, m).__all__ if n not in bw.__all__]
    for name in {*bw.__all__, *inner} - {*modules}:
        assert f"`{name}" in text
        assert reduce(getattr, name.split("."), bw).__doc__


@pytest.mark.slow
def test_the_command_line_page():
    script = f'bayeswass() {{ "{sys.executable}" -m bayeswass "$@"; }}\n'
    out = run("sh", "-ec", script + "".join(blocks(ROOT / "docs" / "command-line.md", "sh")))
    assert "mean,sd,lower,upper,median" in out.splitlines()
    assert "Cross-validation" in Path("report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # Jupyter's own; those of the notebook are its outputs.
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/notebooks/*.ipynb")), ids=lambda p: p.stem
)
def test_notebooks(path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=900, kernel_name="python3").execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
def test_the_metro_example_recovers_x():
    out = run(sys.executable, ROOT / "examples" / "metro.py", "--replicates", "100")
    lower, upper = map(float, re.search(r"^x +(.*)", out, re.M)[1].split()[2:4])
    assert lower < 0.6 < upper < lower + 0.2


@pytest.mark.slow
@pytest.mark.skipif(not SIEVE.exists(), reason="The sieve data are not beside the project.")
def test_the_sieve_example():
    for line in run(sys.executable, ROOT / "examples" / "sieve.py", SIEVE).splitlines()[-2:]:
        _, _, coverage, *_, r2 = line.split()
        assert float(r2) >= 0.66
        assert 0.92 <= float(coverage) <= 0.98
