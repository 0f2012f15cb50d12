from fastcdc._types import Bytes
from fastcdc.kernels.layout import Layout

def scan_records(records: Bytes, layout: Layout) -> tuple[int, int, int, int | None]: ...
