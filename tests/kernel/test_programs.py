import asyncio
import gc

import pytest

from clat.errors import ClatError
from clat.kernel.programs import read_program, run_program


async def test_a_program_that_ends_without_reading_gives_only_its_own_error():
    complaints = []
    asyncio.get_running_loop().set_exception_handler(lambda loop, details: complaints.append(details["message"]))
    for _ in range(20):  # It is a race between the child's exit and our write.
        with pytest.raises(ClatError, match=r"^sh failed: exit status 1$"):
            await run_program("sh", "-c", "exit 1", stdin="x" * 1_000_000)
    gc.collect()
    assert complaints == []


async def test_endless_output_is_cut_short():
    assert await read_program("yes", max_bytes=4) == ("y\ny\n", False)
