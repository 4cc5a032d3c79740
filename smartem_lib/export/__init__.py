"""Viewer formats, tables and the report."""
