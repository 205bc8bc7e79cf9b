"""Electrical and thermal devices. A parameter is its true value, its bounds and its start."""

import numpy as np
from scipy import linalg, signal

from benchmarks.problems.calibrations.model import linear_states, model, printed

_PULSES = np.repeat([5.0, 0, 10, 0, -5, 0], [20, 30, 10, 40, 15, 35])  # A, for 4 s each


@model(
    sigma=0.005,
    r0=(0.018, 0.002, 0.1, 0.03),  # ohm
    r1=(0.009, 0.001, 0.1, 0.02),
    tau1=(11, 1, 60, 5),  # s
    r2=(0.016, 0.001, 0.1, 0.008),
    tau2=(130, 30, 2000, 300),
    slope=(0.21, 0.02, 1, 0.4),  # V/Ah
)
def battery(p, coarse):
    """The drop of a cell with two RC pairs under pulses. Coarse is by implicit Euler."""
    drop = p[0] * _PULSES + p[5] * np.cumsum(_PULSES) * 4 / 3600
    for resistance, tau in (p[1:3], p[3:5]):
        kept = 1 / (1 + 4 / tau) if coarse else np.exp(-4 / tau)
        drop += signal.lfilter([resistance * (1 - kept)], [1, -kept], _PULSES)
    return {"drop": drop}


@model(
    sigma=0.005,
    winding=(420, 100, 3000, 800),  # J/K
    stator=(1900, 300, 10_000, 1200),
    rotor=(950, 200, 6000, 1600),
    housing=(2600, 500, 15_000, 1500),
    winding_stator=(3.1, 0.3, 30, 6),  # W/K
    stator_rotor=(1.2, 0.1, 10, 0.5),
    stator_housing=(9.5, 1, 100, 20),
    rotor_housing=(0.45, 0.03, 5, 1),
    housing_air=(4.2, 0.5, 30, 2.5),
)
def thermal_network(p, coarse):
    """A motor of four nodes, heated in the winding and then in the rotor, which has no sensor."""
    flows = np.zeros((5, 5))  # the last state is the heater's power
    for (i, j), conductance in zip(((0, 1), (1, 2), (1, 3), (2, 3)), p[4:8], strict=True):
        flows[[i, j, i, j], [j, i, i, j]] += conductance * np.array([1, 1, -1, -1])
    flows[3, 3] -= p[8]
    curves = {}
    for test, heated in (("stalled", 0), ("spun", 2)):
        rates = flows.copy()
        rates[heated, 4] = 1
        rates[:4] /= p[:4, None]
        rises = linear_states(rates, [0, 0, 0, 0, 100], 150.0, 25, coarse)
        for sensor, node in (("winding", 0), ("stator", 1), ("housing", 3)):
            curves[f"{sensor}_{test}"] = rises[node]
    return curves


@model(
    sigma=0.002,
    light=(8.2, 4, 12, 6),  # A
    log_saturation=(-8.3, -12, -5, -9),  # of amperes, to the base 10
    ideality=(1.18, 0.9, 2, 1.5),
    series=(0.0062, 0.0005, 0.05, 0.003),  # ohm
    shunt=(4.5, 0.5, 100, 12),
)
def solar_cell(p, coarse):
    """One diode's implicit equation at two irradiances, by bisection. Coarse has 8 halvings."""
    light, log_saturation, ideality, series, shunt = p
    volts, curves = 0.64 * np.linspace(0, 1, 25) ** 0.5, {}
    for label, suns in (("bright", 1.0), ("dim", 0.4)):
        low, width = np.full(len(volts), -40.0), 56.0
        for _ in range(8 if coarse else 56):
            width /= 2
            junction = volts + (low + width) * series
            diode = 10**log_saturation * np.expm1(junction / (0.02569 * ideality))
            low += width * (suns * light - diode - junction / shunt > low + width)
        curves[label] = low + width / 2
    return curves


@model(
    sigma=0.01,
    jitter=1e-5,
    conductivity=(14.5, 2, 60, 25),  # W/(m K)
    capacity=(3.7, 1, 8, 2.5),  # MJ/(m^3 K)
    film=(310, 20, 3000, 120),  # W/(m^2 K)
)
def heat_conduction(p, coarse):
    """A 30 mm slab, heated on one face and cooled on the other, printed to 5 digits."""
    conductivity, capacity, film = p
    cells, substeps = (3, 1) if coarse else (30, 5)
    width, step, flux = 0.03 / cells, 20 / substeps, 2e4
    shares = np.r_[0.5, np.ones(cells - 1), 0.5]
    stored, link = capacity * 1e6 * width * shares / step, conductivity / width
    diagonal = stored + 2 * link * shares
    diagonal[-1] += film
    factors = linalg.lapack.dpttrf(diagonal, np.full(cells, -link))[:2]
    rises, faces = np.zeros(cells + 1), []
    for i in range(30 * substeps):
        heat = stored * rises
        heat[0] += flux * (i < 15 * substeps)
        rises = linalg.lapack.dpttrs(*factors, heat)[0]
        faces.append((rises[0], rises[-1]))
    front, back = np.array(faces)[substeps - 1 :: substeps].T
    return {"front": printed(front, 5), "back": printed(back, 5)}


@model(
    sigma=0.01,
    is_relative=True,
    jitter=1e-12,
    threshold=(2.1, 1, 3.5, 1.5),  # V
    gain=(0.85, 0.1, 4, 0.4),  # A/V^2
    swing=(0.11, 0.03, 0.4, 0.2),  # V
    degradation=(0.16, 0.01, 1, 0.3),  # 1/V
    modulation=(0.018, 0.001, 0.1, 0.04),  # 1/V
    heating=(4.6, 0.5, 12, 2),  # K/W
    drift=(0.005, 0.001, 0.012, 0.003),  # V/K
)
def transistor(p, coarse):
    """A power MOSFET that heats itself. It fails where the die gets 250 K hotter than its case."""
    threshold, gain, swing, degradation, modulation, heating, drift = p
    gate, drain = (
        each.ravel()
        for each in np.meshgrid(np.linspace(2.2, 4.6, 9), [0.1, 0.3, 0.6, 1, 2, 3.5, 5])
    )
    rise = np.zeros(len(gate))
    for _ in range(2 if coarse else 80):
        over = gate - threshold + drift * rise
        source, sink = (swing * np.logaddexp(0, v / swing) for v in (over, over - drain))
        mobility = (1 + rise / 300) ** -1.5 / (1 + degradation * source)
        current = gain / 2 * mobility * (source**2 - sink**2) * (1 + modulation * drain)
        rise, before = heating * current * drain, rise
        if np.abs(rise - before).max() < 1e-10:
            break
    return {"current": current * np.nan if rise.max() > 250 else current}
