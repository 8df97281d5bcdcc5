"""A real wage panel, and simulators of panels and of team production."""

from ._simulate import simulate_panel, simulate_teams, simulate_workers
from ._wage_panel import load_wage_panel

__all__ = ["load_wage_panel", "simulate_panel", "simulate_teams", "simulate_workers"]
