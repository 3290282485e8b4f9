import numpy as np
import pytest
from dolfinx import fem, mesh
from exact import gaussian_recording
from mpi4py import MPI

import fem_isp


def test_a_movie_is_not_marched_with_an_equation_that_has_since_changed(tmp_path):
    spring = fem.Constant(mesh.create_unit_interval(MPI.COMM_WORLD, 2), 0.0)
    wave = fem_isp.WaveEquation(nonlinearity=lambda x, t, u, u_t, grad_u: -spring * u)
    recording = gaussian_recording(*fem_isp.box_sensors([-1], [1], 1), np.linspace(0, 2, 41), (0.1,), 0.2)
    result = fem_isp.reconstruct(recording, wave, refinement=fem_isp.Refinement(start="zero", iterations=3))
    result.save(tmp_path, plot=False, movie=2)
    spring.value = 20.0
    with pytest.raises(fem_isp.InputError, match="has changed since"):
        result.save(tmp_path, plot=False, movie=2)
