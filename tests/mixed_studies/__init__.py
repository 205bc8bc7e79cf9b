"""Small studies that mix features, drawn from a seed, with checks of what mfray says of them.

| file | job |
|---|---|
| `study` | What is drawn: the study file's tables, and the models behind its simulators. |
| `features/`, `steering` | Draw a study, and what changes at its resume. |
| `files`, `solver`, `fmus` | Write its folder. `solver` is the simulator, and is copied there. |
| `truth` | What holds at a point, without mfray. |
| `running`, `clock`, `shortcuts` | Take it through the commands. |
| `checks/` | Compare what they said with the truth. |

To add a feature, write a function and list it in `features.FEATURES` or `steering.CHANGES`.
Each has random numbers of its own, so a seed keeps its other features.
`python -m benchmarks mixed` runs many seeds.
"""
