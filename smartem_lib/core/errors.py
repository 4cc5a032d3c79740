"""The error that is shown to users as a message, without a traceback."""


class SmartEMError(Exception):
    """A problem that the user can mend. The message names the file, the place and the remedy.

    >>> try:
    ...     open_project(folder / "nowhere")
    ... except SmartEMError as error:
    ...     print("smartem init" in str(error))
    True
    """


class Restart(Exception):
    """A job has learned something that changes which jobs there are."""


MEND = "The next run makes it anew, once `smartem verify DIR` has found it or you have deleted it."
"""The remedy for a result that is missing or damaged."""
