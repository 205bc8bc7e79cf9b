"""Writes mesh.su2: a channel with a bump, whose heights at four stations are the arguments."""

import math
import sys

COLUMNS, ROWS = 72, 20
HEIGHT = 2.0


def bump(x: float, heights: list[float]) -> float:
    """A Bernstein polynomial between x = 0 and 1, which is zero at both ends."""
    degree = len(heights) + 1
    terms = (
        h * math.comb(degree, k) * x**k * (1 - x) ** (degree - k) for k, h in enumerate(heights, 1)
    )
    return sum(terms) if 0 < x < 1 else 0.0


def node(column: int, row: int) -> int:
    return row * (COLUMNS + 1) + column


def main(heights: list[float]) -> None:
    lines = ["NDIME= 2", f"NELEM= {COLUMNS * ROWS}"]
    for j in range(ROWS):
        for i in range(COLUMNS):
            lines.append(f"9 {node(i, j)} {node(i + 1, j)} {node(i + 1, j + 1)} {node(i, j + 1)}")
    lines.append(f"NPOIN= {(COLUMNS + 1) * (ROWS + 1)}")
    for j in range(ROWS + 1):
        for i in range(COLUMNS + 1):
            x = 3 * i / COLUMNS - 1
            floor = bump(x, heights)
            lines.append(f"{x!r} {floor + (HEIGHT - floor) * (j / ROWS) ** 1.8!r}")
    markers = {
        "floor": [(node(i, 0), node(i + 1, 0)) for i in range(COLUMNS)],
        "roof": [(node(i, ROWS), node(i + 1, ROWS)) for i in range(COLUMNS)],
        "inlet": [(node(0, j), node(0, j + 1)) for j in range(ROWS)],
        "outlet": [(node(COLUMNS, j), node(COLUMNS, j + 1)) for j in range(ROWS)],
    }
    lines.append(f"NMARK= {len(markers)}")
    for name, edges in markers.items():
        lines += [f"MARKER_TAG= {name}", f"MARKER_ELEMS= {len(edges)}"]
        lines += [f"3 {first} {second}" for first, second in edges]
    with open("mesh.su2", "w") as file:
        file.write("\n".join(lines) + "\n")


if __name__ == "__main__":
    main([float(word) for word in sys.argv[1:]])
