"""Which Python values a field takes, beyond those that a study file can spell."""

import itertools
import math
from decimal import Decimal
from types import MappingProxyType

import numpy as np
import pytest

import mfray


def simulator(**keys):
    return mfray.Simulator(["solve"], **{"outputs": ["f"]} | keys)


@pytest.mark.parametrize("value", [3, 3.0, np.int8(3), np.float64(3)])
def test_any_real_type_serves_as_a_count_and_as_a_number(value):
    budget = mfray.Budget(evaluations=value, cost=value)
    assert repr(budget.evaluations) == "3"
    assert repr(budget.cost) == "3.0"


@pytest.mark.parametrize("key", ["evaluations", "cost"])
@pytest.mark.parametrize("value", [True, np.True_, "5", Decimal(5), math.nan, math.inf, 0, [1]])
def test_what_is_no_positive_number_is_refused(key, value):
    with pytest.raises(ValueError, match=f"^{key}: found .+, expected a .*number"):
        mfray.Budget(**{key: value})


@pytest.mark.parametrize("make", [list, np.array, iter, lambda _: range(2)])
def test_any_iterable_serves_as_a_list(make):
    assert simulator(ok_exit_codes=make([0, 1])).ok_exit_codes == (0, 1)


def test_any_mapping_serves_as_a_table():
    assert simulator(resources=MappingProxyType({"cpus": 2})).resources.cpus == 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outputs": "f"}, 'outputs: found "f", expected a list in square brackets.'),
        ({"fidelities": []}, "fidelities: found [], expected at least one entry."),
        ({"costs": itertools.count(1)}, "costs: found more than 10000 entries, which is the"),
        ({"retries": -1}, "retries: found -1, expected a number of at least 0."),
        ({"gradients": 1}, "gradients: found 1, expected true or false."),
        ({"protocol": "dacota"}, 'protocol: found "dacota". Did you mean "dakota"? Use one of'),
        ({"resources": [{"cpus": 0}]}, "resources[0].cpus: found 0, expected a number above 0."),
    ],
)
def test_an_error_names_the_key_the_value_and_what_is_expected(keys, message):
    with pytest.raises(ValueError) as caught:
        simulator(**keys)
    assert str(caught.value).startswith(message)


def test_confidence_is_refused_only_where_no_simulator_can_be_noisy():
    def problem(*noisy):
        simulators = {
            name: mfray.Simulator(len, outputs=[name], noisy=each)
            for name, each in zip("fg", noisy, strict=True)
        }
        return mfray.Problem(
            variables={"x": mfray.Real(0, 1)}, minimize="f", confidence=0.9, simulators=simulators
        )

    assert problem(False, None).confidence == problem(True, False).confidence == 0.9
    with pytest.raises(ValueError, match="confidence: it is for noise"):
        problem(False, False)
