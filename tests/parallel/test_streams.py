import numpy as np
import pytest

from flowgc_mpi.parallel.streams import Purpose, Streams


@pytest.mark.parametrize(("seed", "step"), [(0, 0), (7, -3), (2**63 - 1, 10**12)])
def test_a_stream_is_philox_with_the_seed_and_step_as_its_key(seed, step):
    """Stored runs continue their chains only as long as this holds."""
    plain = np.random.Philox(key=seed + (step % 2**64 << 64), counter=[0, 5, 8, 2])
    ours = Streams(seed, step, part=2).generator(Purpose.SCAN, place=5)
    np.testing.assert_array_equal(ours.random(9), np.random.Generator(plain).random(9))
