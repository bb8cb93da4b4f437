"""The map page. Python packs the data, and the scripts beside it draw them in the browser."""

from dsp_torch.report.page.write import write_page

__all__ = ["write_page"]
