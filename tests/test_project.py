"""The manual's code runs, and its links lead somewhere."""

import re
import runpy

import pytest
from matplotlib import pyplot

from tests.helpers import ROOT, holds
from tests.installs import python_blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("ignore:::pyfixest")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda p: p.name
)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    exec(compile(python_blocks(page), page.name, "exec"), namespace)
    pyplot.close("all")
    if page.name == "README.md":
        assert namespace["model"].marginal_effect([0, 2], 1) == pytest.approx([2, 1.13], abs=0.1)
        assert holds(namespace["model"].average_effect_[2:], 1.03)
        assert namespace["model"].dose_response([0, 2], 0) == pytest.approx([0, 2.28], abs=0.1)
    if page.name == "simulation.md":
        power = namespace["power"]
        assert (abs(power["value"] - power["formula"]) < 3 * power["mc_error"] + 0.005).all()
        for table in (namespace["table"], power):
            shown = (f"{a:.3f} ± {b:.3f}" for a, b in table[["value", "mc_error"]].to_numpy())
            assert all(cell in page.read_text(encoding="utf-8") for cell in shown)
    if page.name == "tutorial.md":
        assert round(namespace["again"].average_effect_.estimate, 1) == 21.9
        assert namespace["savings"].diagnostics_.constant_in_covariates.p_value < 0.001
        report = namespace["again"].diagnostics_
        assert (
            min(report.constant_in_treatment.p_value, report.constant_in_covariates.p_value) > 0.05
        )


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_demo_leads_with_a_study_that_can_be_trusted(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "spending.py"), run_name="__main__")
    pyplot.close("all")
    assert re.search("No check failed.*which is strong.*\\$8,000", capsys.readouterr().out, re.S)
    assert (tmp_path / "spending.png").stat().st_size > 0


def test_the_demo_prints_the_papers_result_and_its_warning(capsys):
    runpy.run_path(str(ROOT / "examples" / "wage.py"))
    output = capsys.readouterr().out
    assert "IQ 100:  90.937 - 5.159x" in output
    assert "IdentificationWarning" in output
