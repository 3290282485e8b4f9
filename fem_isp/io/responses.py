"""The sensors' impulse response, from an array or from a file of its own."""

import os
from pathlib import Path

import numpy as np

from fem_isp.io.containers.formats import container_of, open_variables
from fem_isp.io.failures import naming
from fem_isp.io.options import FileOrArray, ReadOptions
from fem_isp.io.tables.table import read_table
from fem_isp.runtime.errors import InputError
from fem_isp.traces.recording import checked_response, real_array

RESPONSE_NAMES = ("impulse_response", "irf")


def read_response(source: FileOrArray, step: float, options: ReadOptions) -> np.ndarray:
    """The samples. They must lie ``step`` apart, which is checked if a column of times stands beside them."""
    if not isinstance(source, str | os.PathLike):
        return checked_response(real_array("impulse_response", source).squeeze())
    with naming(path := Path(source)):
        if container_of(path):
            with open_variables(path) as variables:
                only = variables.names[0] if len(variables.names) == 1 else None
                values = variables.numbers_at(variables.find(*RESPONSE_NAMES) or only)
                if values is None:
                    raise InputError(f"it has no array named impulse_response, only {variables.listing()}")
        else:
            values = read_table(path, options, []).values
        if values.ndim == 2 and values.shape[1] == 2 < len(values):
            values = values if (np.diff(values[:, 0]) > 0).all() else values[:, ::-1]
            if not (np.diff(values[:, 0]) > 0).all():
                raise InputError("it has two columns, but neither holds increasing times")
            own = np.ptp(values[:, 0]) / (len(values) - 1)
            # The times may be in any of s, ms, us and ns, or count the samples.
            if not np.isclose(own, [1, *step * 1e3 ** np.arange(4)], rtol=0.01, atol=0).any():
                raise InputError(f"its samples lie {own:g} apart, and the recording's {step:g}; resample it")
            values = values[:, 1]
        if values.size > 3 and (np.diff(values.ravel()) > 0).all():
            raise InputError("its values only increase, so they look like times, and not like a response")
        return checked_response(values.squeeze())
