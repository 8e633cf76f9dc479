"""How a command says no."""


class Refusal(Exception):
    """Bad input or an unusable environment. The command prints the message and exits with status 2."""
