"""The errors that fem_isp raises on purpose."""


class FemIspError(Exception):
    """A failure whose message names the cause and, where there is one, the remedy.

    It is the base of fem_isp's other errors. A collective call raises each on all ranks together.
    """


class InputError(FemIspError, ValueError):
    """A file, formula or setting that cannot be used."""


class DivergenceError(FemIspError):
    """An iteration or a time march that grew without bound or gave non-finite values."""


class MemoryLimitError(FemIspError):
    """A job that would not fit in the memory available."""
