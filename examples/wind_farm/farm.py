"""The yearly energy of 16 wind turbines, with a simplified Bastankhah Gaussian wake.

The site, the turbine, the wind rose and the wake's constants are those of IEA Wind Task 37's case
study 1, by Baker, Stanley, Thomas and others: github.com/byuflowlab/iea37-wflo-casestudies.
A position is a complex number, east + i north, in metres.
"""

import numpy as np

ROTOR, RATED_POWER = 130.0, 3.35  # m in diameter, MW
CUT_IN, WIND = 4.0, 9.8  # m/s. The wind is always at the rated speed, and wakes only slow it.
THRUST, WAKE_GROWTH = 8 / 9, 0.0324555
HOURS = 8760
# The share of the year with wind from the north, from 22.5 degrees east of it, and so on.
ROSE = np.array([25, 24, 29, 36, 63, 65, 100, 122, 63, 38, 39, 83, 213, 46, 32, 22]) / 1000
# As drawn, in degrees: one turbine at the centre, a ring of five, and a ring of ten.
DRAWN_BEARINGS = 90 - np.r_[0, 72 * np.arange(5), 36 * np.arange(10)]


def heading(bearing: np.ndarray) -> np.ndarray:
    """Unit vectors, for degrees clockwise from north."""
    return 1j * np.exp(-1j * np.radians(bearing))


def energy(positions: np.ndarray) -> float:
    """In MWh a year."""
    downwind = -heading(22.5 * np.arange(len(ROSE)))
    # By wind direction, turbine and the turbine that may shade it: along + i across the wind.
    offsets = (positions[:, None] - positions) / downwind[:, None, None]
    widths = WAKE_GROWTH * offsets.real.clip(0) + ROTOR / np.sqrt(8)
    on_axis = 1 - np.sqrt(1 - THRUST * ROTOR**2 / (8 * widths**2))
    deficits = np.where(offsets.real > 0, on_axis * np.exp(-((offsets.imag / widths) ** 2) / 2), 0)
    speeds = WIND * (1 - np.linalg.norm(deficits, axis=2))
    powers = RATED_POWER * ((speeds - CUT_IN).clip(0) / (WIND - CUT_IN)) ** 3
    return float(HOURS * ROSE @ powers.sum(axis=1))


def simulate(x: dict[str, list[float]]) -> dict[str, float]:
    positions = np.array(x["radius"]) * heading(DRAWN_BEARINGS + x["turn"])
    first, second = np.triu_indices(len(positions), 1)
    spacing = np.abs(positions[first] - positions[second]).min()
    return {"energy": energy(positions), "spacing": float(spacing)}
