"""How a command gives up."""


class CommandError(Exception):
    """Printed as one message with no traceback. It says what went wrong and what to do."""
