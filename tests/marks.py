"""Send some of a test's parameters to the slow run."""

import pytest


def slow(*values):
    return [pytest.param(x, marks=pytest.mark.slow) for x in values]


def slow_on(backends, *values):
    return [pytest.param(x, marks=pytest.mark.slow_on(*backends.split())) for x in values]
