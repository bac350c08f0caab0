import pytest
from helpers import run


@pytest.mark.parametrize("ranks", [2, 3])
def test_parallel_tests_under_mpirun(ranks):
    output = run(["-m", "pytest", "-m", "parallel", "-q", "-p", "no:cacheprovider"], ranks, seconds=900)
    assert output.count(" passed") == ranks
