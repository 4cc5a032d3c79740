"""The smartem command."""
