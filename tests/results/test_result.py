import dataclasses
import pickle

import numpy as np
import pytest
from support import data

import cvxpsdp


def test_a_result_is_immutable():
    result = cvxpsdp.solve(*data(4, 6))
    for name in ("status", "A"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(result, name, None)
    for array in (result.A, result.factor, result.dual, result.history.gap):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_a_result_explains_itself():
    result = cvxpsdp.solve(*data(4, 6))
    text = str(result)
    assert text.isascii() and len(text.splitlines()) <= 8
    for form in (text, result._repr_html_()):
        for part in ("optimal", "AN-ADMM", f"{result.infimum:.10g}", "exactly one", "4 of 4"):
            assert part in form
    assert "<table>" in result._repr_html_()
    assert "least rank and norm" in str(cvxpsdp.solve([1, 0], [1, 1]))


def test_a_result_can_be_sent_to_another_process():
    result = cvxpsdp.solve(*data(5, 3))
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.A, result.A)
    assert str(copy) == str(result)
