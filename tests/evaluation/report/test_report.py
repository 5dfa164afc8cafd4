import io
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from matplotlib.image import imread

from evaluation import compare
from evaluation.report import plot_costs, plot_orders, plot_ranking
from evaluation.report.pages import comparison_page
from evaluation.report.plots import plot_gaps_by
from perish_env import Problem
from policies import BaseStock, Optimal
from tests.evaluation.history.test_backtest import SAMPLE

HOSTILE = '<img src=x onerror="document.title=1">$\\frac$'
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# Loads the page in a frame of each width, and prints what the browser made of it.
PROBE = """<body><script>
for (const width of [360, 1280]) {
  const frame = Object.assign(document.createElement("iframe"), {src: "report.html", width, height: 800});
  frame.onload = () => {
    const page = frame.contentDocument, images = [...page.images];
    document.body.append(`[${width} images=${images.length} broken=${images.filter(i => !i.naturalWidth).length}` +
      ` overflow=${page.documentElement.scrollWidth > width} title=${page.title}]`);
  };
  document.body.append(frame);
}</script>"""


def browse(folder, *arguments):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={folder / 'profile'}"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", "--allow-file-access-from-files"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)  # It refuses to start as root otherwise.
    return subprocess.run(
        [CHROMIUM, *flags, *arguments], capture_output=True, text=True, timeout=120, check=True
    ).stdout


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="Chromium is not installed")
@pytest.mark.parametrize(
    ("command", "images", "title"), [("backtest", 6, "Backtest"), ("compare", 6, "Policies compared")]
)
def test_a_browser_shows_the_page_offline_wide_and_narrow(perish, tmp_path, command, images, title):
    Path("sales.csv").write_text(SAMPLE.read_text().replace("bread", HOSTILE))
    arguments = ["sales.csv", "--item", HOSTILE] if command == "backtest" else ["--demand", "geometric(6)"]
    assert perish(command, *arguments, "--report", "report.html")[0] == 0
    assert not re.search(r"https?:|<script|<link|<img src=x", Path("report.html").read_text())
    Path("probe.html").write_text(PROBE)
    seen = browse(tmp_path, "--dump-dom", (tmp_path / "probe.html").as_uri())
    for width in (360, 1280):
        assert f"[{width} images={images} broken=0 overflow=false title={title}]" in seen
    browse(
        tmp_path, f"--screenshot={tmp_path / 'page.png'}", "--window-size=1280,900", (tmp_path / "report.html").as_uri()
    )
    picture = imread(io.BytesIO(Path("page.png").read_bytes()))[..., :3]
    assert (picture.max(axis=2) - picture.min(axis=2) > 0.3).mean() > 0.005  # The plots' colours.


@pytest.mark.parametrize("lifetime", [1, 2, 4])
def test_plots_show_the_rows_for_any_size_of_state(make, lifetime):
    problem = make(lifetime=lifetime, demand="poisson(3)", purchase_cost=2, waste_cost=-1)
    policies = {HOSTILE: BaseStock(problem, 9), "optimal": Optimal.fit(problem)}
    result = compare(problem, policies)
    rows = result.to_rows()
    assert list(plot_ranking(rows).axes[0].lines[1].get_xdata()) == [0, rows[0]["gap_percent"]]
    bars = [bar.get_width() for bar in plot_costs(rows).axes[0].patches]
    assert sum(bars) == pytest.approx(sum(row["average_cost"] for row in rows))
    axes = plot_orders(problem, policies).axes[0]
    first = {1: lambda: axes.patches[0].get_width(), 2: lambda: axes.lines[0].get_ydata()[0]}
    assert first.get(lifetime, lambda: axes.collections[0].get_array()[0, 0])() == 9
    assert "&lt;img src=x" in comparison_page(result)


def test_the_gap_against_a_keyword_is_a_mean_over_the_rest():
    gaps = [(3, 1.0), (2, 4.0), (3, 2.0), (2, 6.0)]
    rows = [{"policy": "mine", "lifetime": lifetime, "gap_percent": gap} for lifetime, gap in gaps]
    (line,) = plot_gaps_by(rows, "lifetime").axes[0].lines
    assert line.get_xydata().tolist() == [[2, 5], [3, 1.5]]


def test_a_name_stays_text_in_latex():
    problem = Problem(lifetime=1, demand="poisson(3)", holding_cost=1, shortage_cost=10, waste_cost=5)
    lines = compare(problem, {r"[a_b] & 5% \input{x}": BaseStock.fit(problem)}).to_latex().splitlines()
    assert lines[4].startswith(r"{[}a\_b] \& 5\% \textbackslash{}input\{x\} & ")
    assert lines[4].count(" & ") == lines[2].count(" & ") == lines[0].count("r") - 1
