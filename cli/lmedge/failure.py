"""How a command gives up."""


class CommandError(Exception):
    """Printed as one message with no traceback. It says what went wrong and what to do."""


class InputError(CommandError):
    """A mistake in what the command was given, which is found before any work is done."""
