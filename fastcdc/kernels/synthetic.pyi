import numpy as np

def fill_block(
    out: np.ndarray[tuple[int, ...], np.dtype[np.float64]], key: int, first: int, row_length: int
) -> None: ...
