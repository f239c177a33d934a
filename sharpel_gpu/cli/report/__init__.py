"""report.html: one page that needs no network."""

from sharpel_gpu.cli.report.changes import write_changes
from sharpel_gpu.cli.report.page import write_report

__all__ = ["write_changes", "write_report"]
