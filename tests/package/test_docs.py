"""Every Python block of the manual and the README runs, page by page."""

import importlib.util
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[2]
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}
ABSENT = [name for name in ("stargazer", "maketables") if not importlib.util.find_spec(name)]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in PAGES[page]:
        if not any(name in block for name in ABSENT):
            exec(compile(block, page, "exec"), names)
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed, re.IGNORECASE)
    if (
        page in ("dynamics.md", "choosing.md", "clusters.md")
        or page == "event_study.md"
        and not ABSENT
    ):
        shown = re.findall(
            r"```text\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL
        )
        assert shown and all(block in printed for block in shown)


def test_the_readme_shows_the_real_summary(capsys):
    exec(PAGES["README.md"][0], {})
    assert capsys.readouterr().out in (ROOT / "README.md").read_text(encoding="utf-8")
