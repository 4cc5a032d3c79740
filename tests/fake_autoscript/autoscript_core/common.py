class ApplicationServerException(Exception):
    """The server refused a request."""
