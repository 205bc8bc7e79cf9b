"""Structures and materials. A parameter is its true value, its bounds and its start."""

import math

import numpy as np

from benchmarks.problems.calibrations.model import biased, model, printed


def _modes(*modes: tuple[float, float, float, float]) -> dict:
    """A frequency is guessed from a drawing's model, to about a tenth."""
    parameters = {}
    for i, (hertz, damping, residue, guess) in enumerate(modes):
        parameters[f"frequency{i}"] = (hertz, 0.75 * guess, 1.25 * guess, guess)
        parameters[f"damping{i}"] = (damping, 0.003, 0.2, 0.06)
        parameters[f"residue{i}"] = (residue, 0.05, 10, 1)
    return parameters


@model(
    sigma=0.03,
    is_relative=True,
    **_modes(
        (23, 0.035, 0.55, 25), (61, 0.024, 1.6, 56), (104, 0.03, 0.7, 112), (158, 0.04, 2.3, 149)
    ),
)
def modes(p, coarse):
    """The accelerance at the driving point of a structure with four modes."""
    natural, damping, residues = p.reshape(-1, 3).T
    ratios = np.linspace(10, 200, 160)[:, None] / natural
    response = (ratios**2 / (1 - ratios**2 + 2j * damping * ratios)) @ residues
    return {"accelerance": biased(np.abs(response), coarse)}


@model(
    sigma=0.015,
    is_relative=True,
    jitter=1e-5,
    relaxed=(12, 1, 100, 20),  # MPa
    e1=(640, 30, 5000, 300),
    tau1=(0.0021, 1e-4, 0.02, 0.001),  # s
    e2=(270, 10, 3000, 150),
    tau2=(0.024, 0.003, 0.5, 0.06),
    e3=(75, 3, 1000, 150),
    tau3=(0.47, 0.05, 10, 1),
    e4=(21, 1, 300, 50),
    tau4=(14, 1, 300, 30),
)
def prony(p, coarse):
    """A polymer's storage and loss moduli, printed to 5 digits."""
    moduli, taus = p[1:].reshape(-1, 2).T
    phases = 1j * np.geomspace(0.01, 3000, 34)[:, None] * taus
    modulus = p[0] + (phases / (1 + phases)) @ moduli
    parts = {"storage": modulus.real, "loss": modulus.imag}
    return {name: printed(biased(part, coarse), 5) for name, part in parts.items()}


_STRAINS = np.interp(np.arange(1, 111), [0, 10, 30, 50, 70, 90, 110], [0, 4, -4, 8, -8, 12, -12])


@model(
    sigma=0.006,
    young=(196e3, 100e3, 300e3, 140e3),  # MPa
    yield_stress=(215, 80, 500, 300),
    c1=(62e3, 5e3, 300e3, 30e3),
    gamma1=(640, 100, 3000, 300),
    c2=(7400, 500, 50e3, 15e3),
    gamma2=(45, 2, 200, 20),
    saturation=(85, 10, 300, 50),
    rate=(14, 1, 100, 30),
)
def plasticity(p, coarse):
    """Chaboche's two back stresses and Voce's hardening, in explicit steps of growing cycles."""
    young, yield_stress, c1, gamma1, c2, gamma2, saturation, rate = p.tolist()
    substeps, stress, back1, back2, grown, stresses = 1 if coarse else 10, 0.0, 0.0, 0.0, 0.0, []
    for step in np.repeat(np.diff(_STRAINS, prepend=0) * 1e-3 / substeps, substeps).tolist():
        stress += young * step
        if (excess := abs(stress - back1 - back2) - yield_stress - grown) > 0:
            sign = math.copysign(1, stress - back1 - back2)
            kinematic = c1 + c2 - sign * (gamma1 * back1 + gamma2 * back2)
            flow = excess / (young + kinematic + rate * (saturation - grown))
            stress -= sign * young * flow
            back1 = (back1 + sign * c1 * flow) / (1 + gamma1 * flow)
            back2 = (back2 + sign * c2 * flow) / (1 + gamma2 * flow)
            grown = (grown + rate * saturation * flow) / (1 + rate * flow)
        stresses.append(stress)
    return {"stress": np.array(stresses[substeps - 1 :: substeps])}


@model(
    sigma=0.008,
    shape=(1.42, 1, 2, 1.9),
    friction=(1.08, 0.4, 2, 0.75),
    friction_by_load=(-0.14, -0.5, 0.2, -0.05),
    stiffness=(19, 5, 60, 12),  # per radian, in nominal loads
    peak_load=(1.7, 0.5, 5, 2.5),
    curvature=(-0.8, -4, 1, -0.3),
    curvature_by_load=(-0.45, -2, 2, -0.2),
    slip_shift=(0.004, -0.02, 0.02, 0.002),
    force_shift=(0.03, -0.1, 0.1, 0.01),
)
def tyre(p, coarse):
    """Pacejka's magic formula for the side force, at three loads."""
    shape, friction, friction_slope, stiffness, peak_load, bend, bend_slope, shift, offset = p
    slips, curves = np.linspace(-0.25, 0.25, 31) + shift, {}
    for label, load in (("light", 0.5), ("nominal", 1.0), ("heavy", 1.6)):
        peak = (friction + friction_slope * (load - 1)) * load
        x = slips * stiffness * math.sin(2 * math.atan(load / peak_load)) / (shape * peak)
        bent = x - (bend + bend_slope * (load - 1)) * (x - np.arctan(x))
        curves[label] = biased(peak * np.sin(shape * np.arctan(bent)) + offset * load, coarse)
    return curves
