"""Checks of what the library says in its warnings and refusals."""

import re
import warnings
from contextlib import contextmanager

from lod_hpc import InputError, LodError, LodWarning, SolverError


@contextmanager
def unless_refused(cause):
    """The block must pass, or raise one of the library's errors with `cause` in its message."""
    try:
        yield
    except (InputError, SolverError) as error:
        assert re.search(cause, str(error), re.IGNORECASE), error


@contextmanager
def unless_told(cause):
    """The block must pass, unless the library warns or refuses with `cause` in its message."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            yield
        except (AssertionError, LodError) as error:
            told = [one.message for one in caught if one.category is LodWarning]
            told += [error] * isinstance(error, LodError)
            if not any(re.search(cause, str(message), re.IGNORECASE) for message in told):
                raise


def honest_estimate(solution):
    """The solution's estimate, which must come with a warning exactly if it exceeds 5%."""
    with warnings.catch_warnings(record=True, action="always", category=LodWarning) as caught:
        estimate = solution.estimate()
    told = [str(one.message) for one in caught if one.category is LodWarning]
    assert len(told) == (estimate.error > 0.05), told
    assert all(message.startswith("the estimated error is") for message in told), told
    return estimate
