"""The package's errors and warnings."""


class ProbitVBError(Exception):
    """Root of every error that probitvb raises on purpose."""


class DataError(ProbitVBError, ValueError):
    """The data cannot be used as they are."""


class FormulaError(ProbitVBError, ValueError):
    """The formula cannot be read, or names something that does not exist."""


class OptionError(ProbitVBError, ValueError):
    """An argument has a value that cannot be used."""


class UnknownColumnError(FormulaError, DataError):
    """The formula names a column that the data lack; either may be at fault."""


class UnknownArgumentError(OptionError, TypeError):
    """A function was given a keyword that it does not have."""


class NotAvailableError(ProbitVBError, AttributeError):
    """The quantity belongs to another method or prior."""


class MissingExtraError(ProbitVBError, ImportError):
    """An optional dependency is not installed."""


class ProbitVBWarning(UserWarning):
    """Root of every warning that probitvb gives. Its `code` is a stable name for its kind."""

    code: str = ""


class DataWarning(ProbitVBWarning):
    """The data or the formula may not mean what was intended."""


class ApproximationWarning(ProbitVBWarning):
    """The approximation is too rough for its intervals to be trusted."""


class ConvergenceWarning(ProbitVBWarning):
    """An algorithm stopped short of its solution, or a sampler mixed poorly."""
