"""A quick sample of the mixed studies. `python -m benchmarks mixed` runs any number."""

import pytest

from mixed_studies.running import try_study

DEAREST = {4, 6, 8, 12, 14, 20, 25, 27, 39}  # they take as long as all the others


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("seed", sorted({*range(1, 41)} - DEAREST))
def test_what_mfray_says_of_a_mixed_study_is_true(seed, tmp_path):
    try_study(seed, tmp_path)
