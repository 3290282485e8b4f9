import pytest
from petsc4py import PETSc

from fem_isp.runtime.petsc_options import options_set, stored_options

USERS = {"own_flag": None, "ownx": "0", "own_name": "two words", "OWN_Shift": "-5", "own_last": None}
STORED = {"flag": None, "name": "two words", "shift": "-5", "last": None}


@pytest.fixture
def database():
    database = PETSc.Options()
    for name, value in USERS.items():
        database[name] = value
    yield database
    for name in USERS:
        del database[name]


def test_bare_flags_spaces_and_capitals_are_read_as_petsc_reads_them_and_not_marked_as_used(database):
    database.hasName("own_name")
    assert stored_options("own_") == STORED
    assert [name for name in USERS if database.used(name)] == ["own_name"]


def test_the_database_is_left_as_it_was_found_even_after_an_error(database):
    names = {name.lower() for name in database.getAll()}
    with pytest.raises(ZeroDivisionError), options_set("own_", {"flag": 1, "NAME": None, "new": 2}):
        assert stored_options("own_") == STORED | {"flag": "1", "name": None, "new": "2"}
        raise ZeroDivisionError
    assert stored_options("own_") == STORED
    assert {name.lower() for name in database.getAll()} == names
