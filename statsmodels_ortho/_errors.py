"""The errors that more than one layer raises."""


class FormulaError(ValueError):
    """A formula could not be parsed or evaluated."""


class UndefinedError(ValueError):
    """A statistic does not exist at this order or with these preliminary effects."""


class NotAvailableError(NotImplementedError, AttributeError):
    """A statistic that statsmodels' results offer has no meaning for these."""
