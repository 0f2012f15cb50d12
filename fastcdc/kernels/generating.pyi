from fastcdc._types import Bytes

RECORD_SIZE: int
FORMATS: dict[str, int]

def fill_records(out: Bytes, first: int, format: str = "hadoop", skew: bool = False) -> None: ...
