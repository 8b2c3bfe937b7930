"""report.html: one file that shows a finished run, with plots as inline SVG and no use of the network."""

from dask_score.report.page import write_report

__all__ = ["write_report"]
