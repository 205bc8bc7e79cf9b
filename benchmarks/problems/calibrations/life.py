"""Chemistry and living things. A parameter is its true value, its bounds and its start."""

import numpy as np

from benchmarks.problems.calibrations.model import TIGHT, biased, linear_states, model, states


@model(
    sigma=0.015,
    k1=(0.21, 0.005, 5, 0.1),  # 1/min at 330 K
    k2=(0.083, 0.001, 2, 0.2),
    k3=(0.031, 0.001, 2, 0.015),
    e1=(52, 20, 120, 75),  # kJ/mol
    e2=(78, 20, 120, 55),
    e3=(41, 20, 120, 60),
)
def kinetics(p, coarse):
    """A -> B <-> C in a batch, at two temperatures."""
    curves = {}
    for label, kelvin in (("cold", 320), ("hot", 345)):
        k1, k2, k3 = p[:3] * np.exp(-p[3:] / 8.314e-3 * (1 / kelvin - 1 / 330))
        rates = np.array([[-k1, 0, 0], [k1, -k2, k3], [0, k2, -k3]])
        _, curves[f"b_{label}"], curves[f"c_{label}"] = linear_states(
            rates, [1, 0, 0], 1.0, 20, coarse
        )
    return curves


@model(
    sigma=0.04,
    is_relative=True,
    absorption=(1.4, 0.1, 10, 0.8),  # 1/h
    clearance=(5.2, 0.5, 50, 10),  # l/h
    central=(28, 5, 200, 50),  # l
    exchange=(7.5, 0.5, 50, 3),
    peripheral=(64, 5, 500, 30),
)
def pharmacokinetics(p, coarse):
    """Two compartments, after 100 mg by mouth and after 100 mg into a vein."""
    ka, clearance, v1, q, v2 = p
    rates = np.array([[-ka, 0, 0], [ka, -(clearance + q) / v1, q / v2], [0, q / v1, -q / v2]])
    samples = [0, 1, 2, 3, 5, 7, 11, 15, 23, 31, 39, 47]
    doses = {"oral": [100, 0, 0], "venous": [0, 100, 0]}
    return {
        route: linear_states(rates, dose, 0.5, 48, coarse)[1, samples] / v1
        for route, dose in doses.items()
    }


@model(
    sigma=0.02,
    jitter=1e-4,
    growth=(0.46, 0.1, 1.5, 0.3),  # 1/h
    saturation=(1.3, 0.05, 10, 0.5),  # g/l
    inhibition=(38, 5, 500, 90),
    cell_yield=(0.42, 0.1, 0.8, 0.6),
    decay=(0.024, 0.001, 0.2, 0.01),
    product_yield=(0.65, 0.1, 3, 1.2),
)
def bioreactor(p, coarse):
    """A batch with Haldane's growth, in adaptive steps at a loose tolerance."""
    top, ks, ki, cell_yield, decay, product_yield = p.tolist()

    def slope(cells, sugar, _):
        sugar = max(sugar, 0.0)
        grown = cells * top * sugar / (ks + sugar + sugar**2 / ki)
        return grown - decay * cells, -grown / cell_yield, product_yield * grown

    curves = states(slope, [0.3, 20, 0], 1.0, 24, coarse, rtol=1e-4)
    return dict(zip(("cells", "sugar", "product"), curves, strict=True))


@model(
    sigma=0.03,
    jitter=TIGHT,
    birth=(0.62, 0.1, 2, 0.85),  # 1/year
    capacity=(140, 40, 1000, 300),
    attack=(0.031, 0.003, 0.2, 0.02),
    conversion=(0.55, 0.1, 1, 0.75),
    death=(0.58, 0.1, 2, 0.4),
    first_prey=(42, 10, 100, 30),
)
def predator_prey(p, coarse):
    birth, capacity, attack, conversion, death, first = p.tolist()

    def slope(prey, hunters):
        eaten = attack * prey * hunters
        return birth * prey * (1 - prey / capacity) - eaten, conversion * eaten - death * hunters

    return dict(zip(("prey", "hunters"), states(slope, [first, 4], 0.75, 24, coarse), strict=True))


@model(
    sigma=0.02,
    jitter=TIGHT,
    contact=(0.58, 0.1, 2, 0.4),  # 1/day
    incubation=(4.2, 1.5, 14, 6),  # days
    illness=(5.5, 2, 20, 8),
    first_exposed=(0.4, 0.01, 10, 1),  # in a thousand
    reported=(0.33, 0.05, 1, 0.5),
)
def epidemic(p, coarse):
    """SEIR, seen through the reported onsets and the reported ill."""
    contact, incubation, illness, first, reported = p.tolist()

    def slope(susceptible, exposed, ill):
        infected, onsets = contact * susceptible * ill / 1000, exposed / incubation
        return -infected, infected - onsets, onsets - ill / illness

    _, exposed, ill = states(slope, [1000 - first, first, 0], 3.0, 35, coarse)
    return {"onsets": reported * exposed / incubation, "ill": reported * ill}


def _peaks(*peaks: tuple[float, float, float, float]) -> dict:
    """A centre is read off the plot to half a width. Heights and widths are guessed alike."""
    parameters = {}
    for i, (height, centre, width, guess) in enumerate(peaks):
        parameters[f"height{i}"] = (height, 0, 3, 0.6)
        parameters[f"centre{i}"] = (centre, guess - 20, guess + 20, guess)
        parameters[f"width{i}"] = (width, 2, 40, 15)
    return parameters


@model(
    sigma=0.008,
    baseline=(0.06, 0, 0.5, 0.12),
    **_peaks(
        (0.35, 1614, 8, 1610),
        (1.1, 1633, 10.5, 1638),
        (0.85, 1655, 9, 1659),
        (0.42, 1674, 7, 1678),
        (0.25, 1693, 6, 1696),
    ),
)
def spectrum(p, coarse):
    """Five overlapping pseudo-Voigt bands."""
    heights, centres, widths = p[1:].reshape(-1, 3).T
    squares = ((np.linspace(1580, 1730, 151)[:, None] - centres) / widths) ** 2
    shapes = 0.3 / (1 + squares) + 0.7 * 0.5**squares
    return {"absorbance": biased(p[0] + shapes @ heights, coarse)}
