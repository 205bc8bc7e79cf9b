"""The benchmarks, their problems and their peers. `python -m benchmarks` lists them."""
