import numpy as np
import pytest

pytest.importorskip("matplotlib")
import regret


def test_a_power_law_gives_its_exponent_and_seeds_that_disagree_widen_the_interval():
    x = np.array([2.0, 4.0, 8.0])
    assert regret.slope(x, np.outer([1, 2, 5], x**0.5)) == pytest.approx((0.5, 0.5, 0.5))
    fitted, low, high = regret.slope(x, np.stack([x**0.2, x**0.8]))
    assert (low, high) == pytest.approx((0.2, 0.8))
    assert low < fitted < high


def test_the_script_draws_the_figure_and_rewrites_only_its_table(tmp_path, monkeypatch):
    monkeypatch.setattr(regret, "run_jobs", lambda jobs, _: ((name, job()) for name, job in jobs.items()))
    page = tmp_path / "algorithm.md"
    page.write_text("before\n<!-- regret -->\nstale\n<!-- /regret -->\nafter\n")
    regret.main(regret.Settings(seeds=2, episodes=3, sweep_episodes=2, sizes=(2, 4), docs=tmp_path))
    text = page.read_text(encoding="utf-8")
    assert text.startswith("before\n<!-- regret -->\n| Agent")
    assert text.endswith("(images/regret.png)\n<!-- /regret -->\nafter\n")
    assert "stale" not in text and "nan" not in text
    assert all(f"| `{agent}` |" in text for agent in regret.AGENTS)
    assert (tmp_path / "images" / "regret.png").read_bytes().startswith(b"\x89PNG")
