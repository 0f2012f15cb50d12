import pytest
from helpers import STARTED, stop


@pytest.fixture(autouse=True)
def no_process_outlives_its_test():
    earlier = len(STARTED)
    yield
    while len(STARTED) > earlier:
        if (process := STARTED.pop()).poll() is None:
            stop(process)
