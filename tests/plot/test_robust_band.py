import numpy as np
import pytest

import poslump
from poslump.workflow import reachability
from tests.given_plans import plan, tank


@pytest.mark.parametrize("on", ["outputs", "states"])
def test_a_robust_solution_shows_its_band_and_its_limits(on, monkeypatch):
    t = np.linspace(0, 4, 50)
    band = t, (1 - np.exp(-2 * t))[:, None], 2 * (1 - np.exp(-t))[:, None]
    monkeypatch.setattr(reachability, "output_band", lambda solution: band, raising=False)

    def path(t, z, u):
        return [2 * z[0] <= 5, (t >= 1) * (0.8 - z[0]) <= 0, z[0] <= 1e6, z[0] + u[0] <= 5]

    cost = poslump.Cost(lambda t, z, u: u[0], on=on)
    problem = poslump.Problem(tank(), cost, 4, path=path, robust=True)
    axes = poslump.plot.solution(plan(problem, [0, 1, 4], [2, 2], 8, theta=0.5))
    assert {"under any A(t)", "limit"} <= {text.get_text() for text in axes[0].legend_.texts}
    assert "worst case" in axes[0].get_title("left")
    outline = axes[0].collections[0].get_paths()[0].vertices
    assert outline[:100, 1] == pytest.approx(np.append(band[1], band[2][::-1]))
    cap, floor, far, _ = (line for line in axes[0].lines if line.get_linestyle() == "--")
    assert cap.get_ydata() == pytest.approx(2.5)
    expected = np.where(floor.get_xdata() >= 1, 0.8, np.nan)
    assert floor.get_ydata() == pytest.approx(expected, nan_ok=True)
    assert np.isnan(far.get_ydata()).all()
    assert 2.5 < axes[0].get_ylim()[1] < 3
