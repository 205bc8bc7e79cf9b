"""Small engineering models, with made-up data."""

from math import exp, log, pi, sin, sqrt

import numpy as np

from benchmarks.problems.basins.model import model

_DISCS = np.array([1.0, 1.6, 0.8, 1.3, 0.6])  # their inertias
_TWISTS = (np.eye(5) - np.eye(5, k=-1)) / np.sqrt(_DISCS)
_ORDERS = np.array([[1.2], [2.4]])  # the frequencies that excite the shaft


@model(0.7, 2, [1.7, 1.7, 1.9, 1.1, 1.7])
def shaft_line(diameters):
    """The lightest line of five shafts with no torsional mode within 18 % of two engine orders."""
    stiffness = diameters**4
    modes = np.sqrt(np.linalg.eigvalsh(_TWISTS.T * stiffness @ _TWISTS))
    nearness = 0.18 - np.abs(np.log(modes / _ORDERS)).min(axis=1)
    return diameters @ diameters, *nearness, (1 / stiffness).sum() - 2.2


@model([320, -1, 0.5, 0], [500, 2, 4, 1], [350, 1, 1, 0.5], hidden=1)
def reactor(x):
    """The profit of A -> B -> C in a stirred tank, which crashes where it would run away.

    A catalyst makes B until it decays with heat. Far above that, heat alone does.
    """
    kelvin, time, feed, catalyst = x[0], exp(x[1]), x[2], x[3]
    catalysed = 3 * catalyst * exp(3000 / 360 - 3000 / kelvin) / (1 + exp((kelvin - 370) / 6))
    thermal = 4 * exp(14000 / 460 - 14000 / kelvin)
    made, lost = time * (catalysed + thermal), time * 0.12 * exp(2500 / 420 - 2500 / kelvin)
    converted = made / (1 + made)
    product = feed * converted / (1 + lost)
    cost = 0.35 * feed + 0.04 * feed**2 + 0.65 * catalyst + 0.06 * time + 0.001 * (kelvin - 320)
    heating = 0.9 * feed * thermal * time / (1 + 0.2 * thermal * time)
    return cost - product, feed * converted - product - 0.4, heating / (5.5 + 0.5 * time) - 1


_POOLS = np.array([0.2 + 0.25j, 0.8 + 0.8j, 0.25 + 0.8j, 0.8 + 0.2j, 0.5 + 0.5j])
_RESERVES, _REACHES = np.array([1.0, 1.3, 0.6, 1.1, 0.45]), np.array([0.2, 0.17, 0.2, 0.18, 0.2])


@model(0, 1, [0.2, 0.3, 0.3, 0.7, 0.5, 0.45], hidden=3)
def well_field(x):
    """Three wells on five pools, with limited pipe. The mesher fails near a salt dome."""
    wells = x[::2] + 1j * x[1::2]
    drained = 0.9 * np.exp(-((np.abs(wells[:, None] - _POOLS) / _REACHES) ** 2))
    pipe = np.sqrt(np.abs(wells - (0.5 + 0.4j)) ** 2 + 0.01).sum()
    dome = 0.2 - np.abs(wells - (0.9 + 0.92j))
    return -_RESERVES @ (1 - (1 - drained).prod(axis=0)), pipe - 1.2, *dome


_STATIONS = np.linspace(0, 1, 41)
_BENDS = np.sin(pi * np.outer(_STATIONS, range(1, 6))) / np.arange(1, 6)
_HILLS = np.array([0.25 + 0.02j, 0.7 + 0.05j, 0.3 + 0.35j, 0.72 + 0.38j, 0.5 - 0.42j, 0.45 + 0.2j])
_HEIGHTS = np.array([5, 5, 3, 4, 3, 2.5])


@model(-0.5, 0.5, [0.3, 0, 0.1, 0, 0], hidden=1)
def pipeline(amplitudes):
    """The cheapest route through hills, as a series of sines. It crashes where it enters a lake."""
    route = _STATIONS + 1j * (_BENDS @ amplitudes)
    middles, lengths = (route[1:] + route[:-1]) / 2, np.abs(np.diff(route))
    prices = 1 + np.exp(-((np.abs(middles[:, None] - _HILLS) / 0.11) ** 2)) @ _HEIGHTS
    shore = 0.12 - np.abs(route - (0.7 - 0.22j)).min()
    return lengths @ prices, lengths.sum() - 1.5, shore


_LINKS = np.array([1.0, 0.9, 0.7, 0.6, 0.4])
_POSTS, _POST_RADII = np.array([[1.55 + 0.55j], [0.3 + 1.9j]]), np.array([0.55, 0.35])


@model([-1, -2, -2, -2, -2], [2.6, 2, 2, 2, 2], [2.1, 0, -0.3, -0.3, 0], verdicts=2)
def arm(angles):
    """A planar arm reaches for a point with little bending. It hits each of two posts or not."""
    headings = np.exp(1j * angles.cumsum())
    ends = (_LINKS * headings).cumsum()
    posts = (_POSTS - ends) / headings  # seen from each link's end, along the link
    gaps = np.abs(posts - np.clip(posts.real, -_LINKS, 0)).min(axis=1)
    bending = angles[1:] @ angles[1:] + angles[0] ** 2
    return sqrt(abs(ends[-1] - (1.9 + 1.9j)) ** 2 + 0.3 * bending), *(_POST_RADII - gaps)


@model([4, 0.5, 0.2, 0.04], [16, 8, 1, 0.25], [14, 1, 0.5, 0.1], verdicts=1)
def milling(x):
    """The cost of removing metal. The cut chatters or not, by lobes in the spindle's speed."""
    speed, depth, width, feed = x  # 1000 rpm, mm, tool diameters, mm a tooth
    rate = speed * depth * width * feed
    wear = (speed / 11.5) ** 4 * (feed / 0.12) ** 2 * sqrt(width)
    stable = 1.2 + 0.3 * speed * (1 - sin(pi * 25 / speed) ** 2) ** 2
    force = depth * sqrt(width) * feed**0.75
    return (
        log((1 + wear) / rate),
        depth * width**0.7 / stable - 1,
        force - 1.1,
        0.02 * depth + feed - 0.28,
    )


_INDICES = (2.0 - 0.002j, 1.63 + 0j, 2.35 - 0.001j)  # refractive, with absorption
_WAVENUMBERS = 2 * pi / np.linspace(450, 680, 5)  # per nm


@model(0, [2, 120, 100, 120, 140], [1, 60, 40, 80, 80], choices=(0,))
def coating(x):
    """The log of the light lost at four layers on glass, of a chosen oxide and fluoride in turn."""
    oxide = _INDICES[round(x[0])]
    electric, magnetic = 1, 1.52
    for index, thickness in zip((oxide, 1.38, oxide, 1.38), x[1:], strict=True):
        phase = index * thickness * _WAVENUMBERS
        c, s = np.cos(phase), 1j * np.sin(phase)
        electric, magnetic = (
            c * electric + s * magnetic / index,
            s * index * electric + c * magnetic,
        )
    passed = 4 * 1.52 / np.abs(electric + magnetic) ** 2
    return log(1 - passed.mean()), x[1:].sum() - 300


_PRICES = np.array([5.0, 5.5, 4.8, 6.0, 5.8, 4.6, 9.6, 7.4, 5.3, 7.0])
_YIELDS = np.array(
    [
        [1.0, 0.3, 0.5, 1.6, 0.2, 0.1, 1.0, 0.9, 0.2, 0.4],
        [0.2, 1.2, 0.3, 0.2, 0.3, 0.8, 1.5, 0.1, 0.5, 0.5],
        [0.1, 0.2, 0.3, 0.3, 1.1, 0.2, 0.2, 0.6, 0.6, 1.4],
    ]
)


@model(0, 1, [0.9, 0.9, 0.5, 0.1, 0.9, 0.5, 0.1, 0.5, 0.5, 0.1])
def plants(sizes):
    """Ten plants meet three demands. By the economy of scale, most are best not built."""
    return _PRICES @ ((sizes + 0.02) ** 0.5 - 0.02**0.5), *(1.8 - _YIELDS @ sizes)
