import pytest
from saving import save_npz

from fem_isp.io.recordings.read import read


@pytest.fixture
def load(tmp_path):
    def save_and_read(arrays, save=save_npz, **options):
        save(tmp_path / "scan.dat", arrays)
        return read(tmp_path / "scan.dat", **options)

    return save_and_read
